-- Starts a job and returns its record. It returns nothing if the task is of an earlier round, or the
-- job has ended, or its tenant is paused; the job then waits in a backlog.
-- Arguments: id, round, a random word, which is also the epoch if the shard has none.
local job = { id = ARGV[2], key = jobkey(ARGV[2]), changes = {} }
local fields = redis.call('HGETALL', job.key)
for i = 1, #fields, 2 do job[fields[i]] = fields[i + 1] end
if job.round ~= ARGV[3] or job.result then return {} end
local epoch, cursor, forgot, pauses = unpack(redis.call('MGET', P .. 'epoch', P .. 'cursor', P .. 'forgot', P .. 'paused'))
-- The client sends a script again when its answer is lost, which is no crash.
local attempt = ARGV[4]:sub(1, 8)
if job.try ~= attempt then
  if job.state == 'running' then
    set(job, 'crashes', string.format('%d', (job.crashes or 0) + 1))
    set(job, 'dirty', '1')
  end
  -- A job that is cancelled signs nothing, and goes on to the log.
  if not job.cancel and ispaused(pauses, job.tenant) then
    set(job, 'state', 'queued')
    hold(job.lane .. ' ' .. job.tenant, { newtask(job, tick()) })
    save(job)
    return {}
  end
  if job.state == 'queued' then set(job, 'state', 'running') end
  set(job, 'try', attempt)
  set(job, 'starts', string.format('%d', (job.starts or 0) + 1))
  save(job)
end

if not epoch then
  epoch = ARGV[4]
  redis.call('SET', P .. 'epoch', epoch)
end
-- Redis may have forgotten an earlier run if it lost its data within the retention, or has yet to read the log.
local mayhaveforgotten = (forgot or not cursor) and '1' or ''
-- The changes are appended to the record as it was read. Of two fields with one name, the later counts.
for _, value in ipairs({ 'epoch', epoch, 'forgot', mayhaveforgotten, unpack(job.changes) }) do
  fields[#fields + 1] = value
end
return fields

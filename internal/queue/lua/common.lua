-- Runs before every script. KEYS[1] is the shard's key prefix, and ARGV[1] the retention in seconds.
--
-- A job's record is a hash:
--   spec, tenant, lane   what was submitted
--   batches              the views of the batches that list it, the latest first
--   state                queued, running, recording, succeeded, failed or cancelled
--   created, updated     when it was first submitted, and when it last opened or ended
--   round                counts its asynq tasks; a task of an earlier round is ignored
--   try, starts          a random name for the current attempt, and the number of attempts
--   crashes, alone       attempts whose worker died, and those of them with no other job beside it
--   failures, note       attempts that failed and count, and why it was last requeued
--   dirty, cancel        set if an attempt may have written an output, or someone asked to cancel it
--   result, final        what the worker reported, and the state that it gets once that is logged
--   outcome, index       the name of that outcome, and its entry's index in the log
--   earlier, earlier_index   the result and index of its last success, once it is submitted again
--   notices              the webhooks to send each time that it ends
--   log:OUTCOME          that outcome's id in the stream (it has a dash), later its index in the log
local P, retention = KEYS[1], ARGV[1]

local function jobkey(id) return P .. 'job:' .. id end

-- Redis's clock, which all workers share.
local function microseconds()
  local time = redis.call('TIME')
  return time[1] * 1e6 + time[2]
end

local function ended(state) return state == 'succeeded' or state == 'failed' or state == 'cancelled' end

-- A view lists the jobs of a tenant or batch in four indexes: one of open jobs, and one for each way
-- to end. Each is a sorted set of ids, whose score, or position, is the time that the job came there.
local function indexkey(view, state) return P .. 'view:' .. view .. ':' .. (ended(state) and state or 'open') end

local function istenant(view) return view:sub(1, 7) == 'tenant:' end

-- The position of the oldest ended job that is still within the retention.
local function retained() return string.format('%.0f', microseconds() - retention * 1e6) end

-- Reads a job's state and the named fields. Changes are gathered by set, and written by save.
local function load(id, ...)
  local job, names = { id = id, key = jobkey(id), changes = {} }, { 'state', ... }
  for i, value in ipairs(redis.call('HMGET', job.key, unpack(names))) do job[names[i]] = value end
  return job
end

local function set(job, name, value)
  if job[name] == value then return end
  local changes = job.changes
  job[name] = value
  changes[#changes + 1] = name
  changes[#changes + 1] = value
end

local function save(job)
  if job.changes[1] then redis.call('HSET', job.key, unpack(job.changes)) end
end

-- Microseconds that only ever rise, so that a reader of an index can resume where it stopped.
-- They are reserved in blocks, to spare a write for each.
local clock, reserved
local function tick()
  if not clock then
    clock = math.max(microseconds(), tonumber(redis.call('GET', P .. 'clock') or 0))
    reserved = clock
  end
  clock = clock + 1
  if clock > reserved then
    reserved = clock + 31
    redis.call('SET', P .. 'clock', reserved)
  end
  return string.format('%.0f', clock)
end

-- Starts a job's next round, and returns the id of its task, which it lists as unsent. The time in
-- the id keeps asynq from taking it for one that a worker still holds from before Redis lost its data.
-- The job must be loaded with round and lane.
local function newtask(job, now)
  set(job, 'round', string.format('%d', (job.round or 0) + 1))
  local task = job.id .. ' ' .. job.round .. ' ' .. now .. ' ' .. job.lane
  redis.call('ZADD', P .. 'unsent', now, task)
  return task
end

-- Moves a job to a state, in its record and in every view. Batches that are gone drop out.
-- The job must be loaded with tenant, batches and notices.
local trimmed = {}
local function move(job, to)
  local id, from = job.id, job.state
  local now = tick()
  local kept = {}
  for view in (job.batches or ''):gmatch('%S+') do
    if redis.call('ZREM', indexkey(view, from), id) == 1 then
      redis.call('ZADD', indexkey(view, to), now, id)
      kept[#kept + 1] = view
    end
  end
  local view = 'tenant:' .. job.tenant
  local target = indexkey(view, to)
  if from then redis.call('ZREM', indexkey(view, from), id) end
  redis.call('ZADD', target, now, id)
  set(job, 'state', to)
  set(job, 'updated', now)
  if job.batches then set(job, 'batches', table.concat(kept, ' ')) end
  if not ended(to) then return redis.call('PERSIST', job.key) end

  for notice in (job.notices or ''):gmatch('[^\n]+') do redis.call('SADD', P .. 'notices', notice) end
  redis.call('EXPIRE', job.key, retention)
  if not trimmed[target] then -- once in a script is enough
    redis.call('ZREMRANGEBYSCORE', target, '-inf', clock - retention * 1e6)
    trimmed[target] = true
  end
end

-- Ends a job whose reported outcome is in the log. The job must be loaded with final, and as for move.
local function conclude(job, index)
  set(job, 'index', index)
  if job.state ~= job.final then move(job, job.final) end
end

-- The fields of a Record, in the order that parseRecord reads them.
local function record(id)
  return redis.call('HMGET', jobkey(id), 'state', 'tenant', 'spec', 'result', 'note', 'index', 'created', 'updated')
end


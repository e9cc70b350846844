-- Runs before every script. A job's record is a hash:
--   spec, tenant, lane, batches   what was submitted, and the batches that list it
--   state                         queued, running, recording, succeeded, failed or cancelled
--   round                         counts tickets; a ticket of an earlier round is void
--   starts, crashes, alone, failures, dirty, cancel, note   what workers need to decide on a try
--   result, final, outcome, index what the worker reported, and its place in the log
--   notices                       the webhooks to send each time that it ends
--   log:OUTCOME                   that outcome's id in the stream, later its index in the log
local P, retention = KEYS[1], ARGV[1]

local function jobkey(id) return P .. 'job:' .. id end

-- Redis's clock, which all workers share.
local function microseconds()
  local time = redis.call('TIME')
  return time[1] * 1e6 + time[2]
end

local function ended(state) return state == 'succeeded' or state == 'failed' or state == 'cancelled' end

-- A view lists the jobs of a tenant or batch on four shelves: open, and one for each end.
local function shelf(view, state) return P .. 'view:' .. view .. ':' .. (ended(state) and state or 'open') end

-- Reads a job's state and the named fields. Changes are gathered by set, and written by save.
local function load(id, ...)
  local job, names = { id = id, key = jobkey(id), changes = {} }, { 'state', ... }
  for i, value in ipairs(redis.call('HMGET', job.key, unpack(names))) do job[names[i]] = value end
  return job
end

local function set(job, name, value)
  if job[name] == value then return end
  local changes = job.changes
  job[name], changes[#changes + 1], changes[#changes + 2] = value, name, value
end

local function save(job)
  if job.changes[1] then redis.call('HSET', job.key, unpack(job.changes)) end
end

-- Microseconds that only ever rise, so that a reader of a shelf can resume where it stopped.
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

-- Starts a job's next round, and lists its ticket as unsent. The time in it keeps asynq from
-- taking it for one that a worker still holds from before Redis lost its memory.
-- The job needs its round and lane.
local function newticket(job, now)
  set(job, 'round', string.format('%d', (job.round or 0) + 1))
  local ticket = job.id .. ' ' .. job.round .. ' ' .. now .. ' ' .. job.lane
  redis.call('ZADD', P .. 'unsent', now, ticket)
  return ticket
end

-- Moves a job to a state, in its record and in every view. Batches that are gone drop out.
-- The job needs its tenant, batches and notices.
local trimmed = {}
local function move(job, to)
  local id, from, now, kept = job.id, job.state, tick(), {}
  for view in (job.batches or ''):gmatch('%S+') do
    if redis.call('ZREM', shelf(view, from), id) == 1 then
      redis.call('ZADD', shelf(view, to), now, id)
      kept[#kept + 1] = view
    end
  end
  local view = 'tenant:' .. job.tenant
  local target = shelf(view, to)
  if from then redis.call('ZREM', shelf(view, from), id) end
  redis.call('ZADD', target, now, id)
  set(job, 'state', to)
  set(job, 'updated', now)
  if job.batches then set(job, 'batches', table.concat(kept, ' ')) end
  if not ended(to) then return redis.call('PERSIST', job.key) end

  for notice in (job.notices or ''):gmatch('[^\n]+') do redis.call('SADD', P .. 'notices', notice) end
  redis.call('EXPIRE', job.key, retention)
  trimmed[target] = trimmed[target] or redis.call('ZREMRANGEBYSCORE', target, '-inf', clock - retention * 1e6)
end

-- Ends a job whose reported outcome is in the log. The job needs its final state, and all that move does.
local function conclude(job, index)
  set(job, 'index', index)
  if job.state ~= job.final then move(job, job.final) end
end

local function record(id)
  return redis.call('HMGET', jobkey(id), 'state', 'tenant', 'spec', 'result', 'note', 'index', 'created', 'updated')
end


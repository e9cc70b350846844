-- Runs before every script, and writeindexes after it.
-- KEYS[1] is the shard's key prefix, and ARGV[1] the retention in seconds.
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
--   terms, subject       hashes of what it is found by, and of the document that it is about
--   retried              set once it is retried after a failure, until it is submitted afresh
--   dismissed            set while its failure needs no more attention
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
-- A tenant has a fifth, to which a failure moves when it is dismissed.
local function indexkey(view, state)
  return P .. 'view:' .. view .. ':' .. ((ended(state) or state == 'dismissed') and state or 'open')
end

local function istenant(view) return view:sub(1, 7) == 'tenant:' end

-- The position of the oldest ended job that is still within the retention.
local function retained() return string.format('%.0f', microseconds() - retention * 1e6) end

-- Reads a job's state and the named fields. Changes are gathered by set, and written by save.
local function load(id, ...)
  local job, names = { id = id, key = jobkey(id), changes = {} }, { 'state', ... }
  for i, value in ipairs(redis.call('HMGET', job.key, unpack(names))) do job[names[i]] = value end
  return job
end

-- As load, with the fields that move and conclude need.
local function loadtomove(id, ...)
  return load(id, 'tenant', 'batches', 'notices', 'updated', 'dismissed', 'terms', 'subject', ...)
end

-- Calls a command with a list of arguments, in parts, because unpack has a limit.
local function callforeach(command, key, list)
  for i = 1, #list, 1000 do redis.call(command, key, unpack(list, i, math.min(i + 999, #list))) end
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

-- Starts a job's next round, and returns the id of its task. The time in the id keeps asynq from
-- taking it for one that a worker still holds from before Redis lost its data.
-- The job must be loaded with round and lane.
local function newtask(job, now)
  set(job, 'round', string.format('%d', (job.round or 0) + 1))
  return job.id .. ' ' .. job.round .. ' ' .. now .. ' ' .. job.lane
end

-- Adds members to a sorted set, all with one score.
local function addall(key, score, members)
  local scored = {}
  for _, member in ipairs(members) do
    scored[#scored + 1] = score
    scored[#scored + 1] = member
  end
  callforeach('ZADD', key, scored)
end

-- Lists tasks as unsent until the caller has handed them to asynq, and returns them.
local function tosend(tasks, now)
  addall(P .. 'unsent', now, tasks)
  return tasks
end

-- A backlog is a list of one tenant's tasks for one lane, named "LANE TENANT", that neither asynq
-- nor a worker has yet; see backlog.go. The sorted set "backlogs" names them all, by when each was last served.
local function hold(backlog, tasks)
  callforeach('RPUSH', P .. 'backlog:' .. backlog, tasks)
  redis.call('ZADD', P .. 'backlogs', 'NX', 0, backlog)
end

-- Moves up to count tasks from a backlog to the end of a list.
local function unhold(backlog, count, tasks)
  -- A full Redis refuses only a script's first write, and never an LPOP, so this comes first.
  redis.call('ZADD', P .. 'backlogs', microseconds(), backlog)
  local taken = redis.call('LPOP', P .. 'backlog:' .. backlog, count) or {}
  for _, task in ipairs(taken) do tasks[#tasks + 1] = task end
  if #taken < count then redis.call('ZREM', P .. 'backlogs', backlog) end
end

-- How many more tasks fit in the bulk lane, given the key of asynq's list and the lane's size.
-- Tasks on their way count too, unless they are so late that their sender may have died.
local function bulkroom(pending, size, now)
  return size - redis.call('LLEN', pending) - redis.call('ZCOUNT', P .. 'unsent', now - 2e6, '+inf')
end

-- The value of the key "paused" is a JSON object with a member for each paused tenant, or "*" for all.
local function ispaused(pauses, tenant)
  if not pauses then return false end
  local scopes = cjson.decode(pauses)
  return scopes['*'] ~= nil or scopes[tenant] ~= nil
end

-- The backlogs of the tenants that are not paused, starting with the one that was served longest ago.
local function unpausedbacklogs()
  local backlogs, unpaused = redis.call('ZRANGE', P .. 'backlogs', 0, -1), {}
  local pauses = backlogs[1] and redis.call('GET', P .. 'paused')
  for _, backlog in ipairs(backlogs) do
    if not ispaused(pauses, backlog:match('%S+ (.*)')) then unpaused[#unpaused + 1] = backlog end
  end
  return unpaused
end

-- Changes to the views' indexes are gathered, and written when the script ends, with two commands for
-- each index however many jobs have moved. A position is a string, and false for a removal.
local positions = {}

local function place(key, id, position)
  positions[key] = positions[key] or {}
  positions[key][id] = position
end

local function isplaced(key, id)
  local position = positions[key] and positions[key][id]
  if position == nil then return redis.call('ZSCORE', key, id) end
  return position
end

local function writeindexes()
  for key, changes in pairs(positions) do
    local removed, added = {}, {}
    for id, position in pairs(changes) do
      if position then
        added[#added + 1] = position
        added[#added + 1] = id
      else
        removed[#removed + 1] = id
      end
    end
    callforeach('ZREM', key, removed)
    callforeach('ZADD', key, added)
  end
end

-- Whether the index of a batch that a job names still lists it. A batch's indexes go only as a whole.
local existing = {}
local function stilllists(key, id)
  local position = positions[key] and positions[key][id]
  if position ~= nil then return position end
  if existing[key] == nil then existing[key] = redis.call('EXISTS', key) == 1 end
  return existing[key]
end

-- Moves a job to a state, in its record and in every view. Batches that are gone drop out.
-- The job must come from loadtomove.
local trimmed = {}
local function move(job, to)
  local id, from = job.id, job.state
  local now = tick()
  local kept = {}
  for view in (job.batches or ''):gmatch('%S+') do
    if stilllists(indexkey(view, from), id) then
      place(indexkey(view, from), id, false)
      place(indexkey(view, to), id, now)
      kept[#kept + 1] = view
    end
  end
  local view = 'tenant:' .. job.tenant
  local target = indexkey(view, to)
  if from then place(indexkey(view, job.dismissed and 'dismissed' or from), id, false) end
  if job.dismissed then redis.call('HDEL', job.key, 'dismissed') end
  place(target, id, now)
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

-- Dismisses a job if it stands failed, and has since before a position. Returns 1 if it did.
local function dismiss(id, before)
  local job = load(id, 'tenant', 'updated', 'dismissed')
  if job.state ~= 'failed' or job.dismissed or tonumber(job.updated) >= before then return 0 end
  local view = 'tenant:' .. job.tenant
  place(indexkey(view, 'failed'), id, false)
  place(indexkey(view, 'dismissed'), id, job.updated)
  redis.call('ZREMRANGEBYSCORE', indexkey(view, 'dismissed'), '-inf', '(' .. retained())
  redis.call('HSET', job.key, 'dismissed', 1)
  return 1
end

-- The key "failed:SUBJECT" names the jobs that have failed on a document.
local function notefailure(job)
  local key = P .. 'failed:' .. job.subject
  local ids = redis.call('GET', key) or ' '
  if not ids:find(' ' .. job.id .. ' ', 1, true) then
    ids = ids:sub(-33 * 30) .. job.id .. ' ' -- the newest thirty
  end
  redis.call('SET', key, ids, 'EX', retention)
end

-- Ends a job whose reported outcome is in the log. The job must come from loadtomove, with final.
-- The script must call afterconcluding at its end, which serves all its jobs with two commands.
local nowlogged, succeeded = {}, {}
local function conclude(job, index)
  set(job, 'index', index)
  for term in (job.terms or ''):gmatch('%S+') do nowlogged[#nowlogged + 1] = term .. job.id end
  if job.state == job.final then return end
  if job.subject and job.final == 'failed' then notefailure(job) end
  if job.subject and job.final == 'succeeded' then
    succeeded[#succeeded + 1] = { key = P .. 'failed:' .. job.subject, opened = tonumber(job.updated) }
  end
  move(job, job.final)
end

-- Takes the concluded jobs out of the search index, since the log's index has them now. Each
-- success dismisses the failures on its document from before it was submitted.
local function afterconcluding()
  callforeach('ZREM', P .. 'unlogged', nowlogged)
  for first = 1, #succeeded, 1000 do
    local keys = {}
    for i = first, math.min(first + 999, #succeeded) do keys[#keys + 1] = succeeded[i].key end
    for i, ids in ipairs(redis.call('MGET', unpack(keys))) do
      for id in (ids or ''):gmatch('%S+') do dismiss(id, succeeded[first + i - 1].opened) end
    end
  end
end

-- The fields of a Record, in the order that parseRecord reads them.
local function record(id)
  return redis.call('HMGET', jobkey(id), 'state', 'tenant', 'spec', 'result', 'note', 'index', 'created', 'updated',
    'dismissed', 'starts', 'batches')
end


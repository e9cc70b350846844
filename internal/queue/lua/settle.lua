-- Notes that entries are in the log, ends their jobs, and returns how many open jobs they named.
-- Arguments: first and next index (or -1 to leave the cursor), whether a missing cursor is
-- expected, then (id, outcome, index) for each entry.
local first, next = tonumber(ARGV[2]), tonumber(ARGV[3])
local cursor = tonumber(redis.call('GET', P .. 'cursor'))
if not cursor and ARGV[4] == '1' then
  cursor = first
  if next > 0 then redis.call('SET', P .. 'forgot', 1, 'EX', retention) end
end
if first >= 0 then
  if not cursor or cursor < first then return redis.error_reply('STALE Redis has lost what it knew of the log') end
  redis.call('SET', P .. 'cursor', math.max(cursor, next))
end

local open, streamed = 0, {}
for i = 5, #ARGV, 3 do
  local outcome, index, logged = ARGV[i + 1], ARGV[i + 2], 'log:' .. ARGV[i + 1]
  local job = loadtomove(ARGV[i], 'final', 'outcome', logged)
  local state = job.state
  if job[logged] and job[logged]:find('-') then streamed[#streamed + 1] = job[logged] end
  set(job, logged, index)
  if job.outcome == outcome then conclude(job, index) end
  save(job)
  if not state or ended(state) and job.outcome then redis.call('EXPIRE', job.key, retention) end
  if state and not ended(state) then open = open + 1 end
end
afterconcluding()
callforeach('XDEL', P .. 'entries', streamed)
return open

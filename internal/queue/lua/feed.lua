-- Takes tasks from the backlogs of the tenants that are not paused, and returns them to be sent.
-- The bulk lane's room is shared equally, starting with the tenant that was served longest ago.
-- Arguments: the key of asynq's list for the bulk lane, its size, and the least room to assume.
local backlogs = redis.call('ZRANGE', P .. 'backlogs', 0, -1)
if #backlogs == 0 then return {} end
local pauses, now = redis.call('GET', P .. 'paused'), microseconds()
local tasks, bulk = {}, {}

local function take(backlog, count)
  local taken = redis.call('LPOP', P .. 'backlog:' .. backlog, count) or {}
  for _, task in ipairs(taken) do tasks[#tasks + 1] = task end
  if #taken < count then
    redis.call('ZREM', P .. 'backlogs', backlog)
  else
    redis.call('ZADD', P .. 'backlogs', now, backlog)
  end
  return #taken
end

for _, backlog in ipairs(backlogs) do
  local lane, tenant = backlog:match('(%S+) (.*)')
  if not ispaused(pauses, tenant) then
    if lane == 'bulk' then bulk[#bulk + 1] = backlog else take(backlog, 250) end
  end
end
local room = math.max(bulkroom(ARGV[2], ARGV[3], now), tonumber(ARGV[4]))
for i, backlog in ipairs(bulk) do
  if room <= 0 then break end
  room = room - take(backlog, math.ceil(room / (#bulk - i + 1)))
end
return tosend(tasks, now)

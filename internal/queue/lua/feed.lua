-- Takes tasks from the backlogs of the tenants that are not paused, and returns them to be sent.
-- Of a bulk backlog it takes only one, which wakes a worker to pull the others.
-- Arguments: the key of asynq's list for the bulk lane, and that lane's size.
local backlogs = unpausedbacklogs()
if #backlogs == 0 then return {} end
local tasks, now = {}, microseconds()
local room = bulkroom(ARGV[2], ARGV[3], now)
for _, backlog in ipairs(backlogs) do
  if backlog:sub(1, 5) ~= 'bulk ' then
    unhold(backlog, 250, tasks)
  elseif room > 0 then
    unhold(backlog, 1, tasks)
    room = room - 1
  end
end
return tosend(tasks, now)

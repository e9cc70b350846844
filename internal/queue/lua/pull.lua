-- Leases bulk tasks from the backlogs of the tenants that are not paused, and returns them. The
-- tenants get equal shares, starting with the one that was served longest ago.
-- Arguments: how many, the prefix of the leases' key, the second at which the leases end.
local bulk = {}
for _, backlog in ipairs(unpausedbacklogs()) do
  if backlog:sub(1, 5) == 'bulk ' then bulk[#bulk + 1] = backlog end
end

local tasks, wanted = {}, tonumber(ARGV[2])
for i, backlog in ipairs(bulk) do
  if #tasks == wanted then break end
  unhold(backlog, math.ceil((wanted - #tasks) / (#bulk - i + 1)), tasks)
end
addall(ARGV[3] .. 'lease', ARGV[4], tasks)
return tasks

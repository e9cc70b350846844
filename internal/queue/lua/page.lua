-- Returns (position, id, record) for the jobs of some indexes within a range. An expired record is empty.
-- Arguments: the lowest and highest position, limit, newest first, then (view, state) for each index.
local lowest, highest, limit, newest = ARGV[2], ARGV[3], tonumber(ARGV[4]), ARGV[5] == '1'
local oldest = istenant(ARGV[6]) and retained()
local found = {}
for i = 6, #ARGV, 2 do
  local key = indexkey(ARGV[i], ARGV[i + 1])
  if oldest and ARGV[i + 1] ~= 'queued' then redis.call('ZREMRANGEBYSCORE', key, '-inf', '(' .. oldest) end
  local flat
  if newest then
    flat = redis.call('ZREVRANGEBYSCORE', key, highest, lowest, 'WITHSCORES', 'LIMIT', 0, limit)
  else
    flat = redis.call('ZRANGEBYSCORE', key, lowest, highest, 'WITHSCORES', 'LIMIT', 0, limit)
  end
  for j = 1, #flat, 2 do found[#found + 1] = { id = flat[j], position = tonumber(flat[j + 1]), key = key } end
end
table.sort(found, function(a, b)
  if newest then return a.position > b.position end
  return a.position < b.position
end)

local page = {}
for i = 1, math.min(limit, #found) do
  local job = found[i]
  local fields = record(job.id)
  -- A record that was written under a shorter retention expires before its place in the index.
  if oldest and not fields[1] then redis.call('ZREM', job.key, job.id) end
  page[i] = { job.position, job.id, fields }
end
return page

-- Returns the size of a view's index of open jobs, or with no view that of the log's stream,
-- and the age of its oldest member in microseconds.
local size, oldest
if ARGV[2] ~= '' then
  local key = indexkey(ARGV[2], 'queued')
  size = redis.call('ZCARD', key)
  oldest = redis.call('ZRANGE', key, 0, 0, 'WITHSCORES')[2]
else
  local first = redis.call('XRANGE', P .. 'entries', '-', '+', 'COUNT', 1)[1]
  size = redis.call('XLEN', P .. 'entries')
  oldest = first and first[1]:match('%d+') * 1000 -- a stream's id starts with the time in milliseconds
end
return { size, oldest and math.max(0, microseconds() - oldest) or 0 }

-- Forgets silent workers. Then it keeps a worker's state or, given no worker, returns them all.
-- Arguments: the seconds of silence allowed, worker, its state (empty if it has gone).
local heard, states = P .. 'workers:heard', P .. 'workers'
local now = redis.call('TIME')[1]
for _, worker in ipairs(redis.call('ZRANGEBYSCORE', heard, '-inf', now - ARGV[2])) do
  redis.call('ZREM', heard, worker)
  redis.call('HDEL', states, worker)
end
if ARGV[3] == '' then return redis.call('HVALS', states) end
redis.call('ZADD', heard, ARGV[4] == '' and 0 or now, ARGV[3])
return redis.call('HSET', states, ARGV[3], ARGV[4])

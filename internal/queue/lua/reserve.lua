-- Announces or renews a reservation within a tenant's quota, and returns the sum of the others.
-- Arguments: tenant, the reservation as "COUNT NAME", the microseconds for which it lasts.
local key, now = P .. 'reserved:' .. ARGV[2], microseconds()
redis.call('ZREMRANGEBYSCORE', key, '-inf', now)
local others = 0
for _, reservation in ipairs(redis.call('ZRANGE', key, 0, -1)) do
  if reservation ~= ARGV[3] then others = others + reservation:match('%d+') end
end
redis.call('ZADD', key, now + ARGV[4], ARGV[3])
return others

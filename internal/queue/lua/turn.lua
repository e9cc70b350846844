-- Takes a turn under a rate limit, by the generic cell rate algorithm: the key holds the time at
-- which all turns taken so far will have been paid for.
-- Arguments: the limit's name, then in microseconds the cost of a turn, the burst, and the longest
-- wait that the caller accepts.
-- Returns whether a turn was taken, the microseconds until it is due, and the reason of any pause.
local rate, pause = P .. 'rate:' .. ARGV[2], P .. 'pause:' .. ARGV[2]
local cost, burst, patience = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
local paid, reason = unpack(redis.call('MGET', rate, pause))
if reason then return { 0, redis.call('PTTL', pause) * 1000, reason } end
if cost == 0 then return { 1, 0, '' } end

local now = microseconds()
paid = math.max(now, tonumber(paid or 0)) + cost
local wait = math.max(0, paid - now - burst)
if wait > patience then return { 0, wait, '' } end
redis.call('SET', rate, paid, 'PX', math.ceil((paid - now) / 1000))
return { 1, wait, '' }

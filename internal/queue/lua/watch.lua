-- Asks for a webhook each time that a job ends, or at once if it has ended.
-- Arguments: id, the webhook as "ID ENDPOINT".
local key = jobkey(ARGV[2])
local state, notices = unpack(redis.call('HMGET', key, 'state', 'notices'))
if ended(state) then
  redis.call('SADD', P .. 'notices', ARGV[3])
elseif state and not (notices or ''):find(ARGV[3] .. '\n', 1, true) then
  redis.call('HSET', key, 'notices', (notices or '') .. ARGV[3] .. '\n')
end

-- Requeues a running job. Arguments: id, round, note, failures to add, whether it may have written an
-- output, whether it ran alone. A run alone is counted as a death in advance, and taken back here.
local key = jobkey(ARGV[2])
local state, round = unpack(redis.call('HMGET', key, 'state', 'round'))
if state == 'running' and round == ARGV[3] then
  redis.call('HSET', key, 'state', 'queued', 'note', ARGV[4])
  if ARGV[7] == '1' then redis.call('HINCRBY', key, 'alone', -1) end
  redis.call('HINCRBY', key, 'failures', ARGV[5])
  if ARGV[6] == '1' then redis.call('HSET', key, 'dirty', 1) end
end

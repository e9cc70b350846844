-- Pauses a limit, unless it is paused for longer already. Arguments: its name, milliseconds, the reason.
local key = P .. 'pause:' .. ARGV[2]
if redis.call('PTTL', key) < tonumber(ARGV[3]) then redis.call('SET', key, ARGV[4], 'PX', ARGV[3]) end

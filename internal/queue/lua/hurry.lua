-- Moves a task to the front of its lane. Arguments: the prefix of asynq's keys, the task.
local pending = ARGV[2] .. 'pending'
if redis.call('LREM', pending, 1, ARGV[3]) == 1 then redis.call('RPUSH', pending, ARGV[3]) end

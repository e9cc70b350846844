-- Drops the tasks that a dead worker held, and returns new ones for the jobs that still need
-- work. The new round voids the old task, so a worker that only seemed dead cannot requeue a
-- job that another is running. Arguments: the prefix of a lane's keys, or of those of the pulled
-- tasks, the latest lease to drop, and the prefix of the bulk lane's keys.
local queue, tasks = ARGV[2], {}
for _, old in ipairs(redis.call('ZRANGEBYSCORE', queue .. 'lease', '-inf', ARGV[3], 'LIMIT', 0, 1000)) do
  local id, held = old:match('(%S+) (%S+)')
  local job = load(id, 'round', 'lane', 'result')
  -- A pulled task that was requeued is asynq's, though its worker did not get to remove the lease.
  local requeued = queue == P .. 'pulled:' and redis.call('EXISTS', ARGV[4] .. 't:' .. old) == 1
  if job.round == held and not job.result and not requeued then tasks[#tasks + 1] = newtask(job, tick()) end
  save(job)
  redis.call('ZREM', queue .. 'lease', old)
  redis.call('LREM', queue .. 'active', 0, old)
  redis.call('DEL', queue .. 't:' .. old)
end
return tasks[1] and tosend(tasks, tick()) or tasks

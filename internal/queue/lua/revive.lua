-- Drops the tasks that a dead worker held, and returns new ones for the jobs that still need
-- work. The new round voids the old task, so a worker that only seemed dead cannot requeue a
-- job that another is running. Arguments: the prefix of a lane's keys, or of those of the pulled
-- tasks, and the latest lease to drop.
local queue, tasks = ARGV[2], {}
for _, old in ipairs(redis.call('ZRANGEBYSCORE', queue .. 'lease', '-inf', ARGV[3], 'LIMIT', 0, 1000)) do
  local id, held = old:match('(%S+) (%S+)')
  local job = load(id, 'round', 'lane', 'result')
  if job.round == held and not job.result then tasks[#tasks + 1] = newtask(job, tick()) end
  save(job)
  redis.call('ZREM', queue .. 'lease', old)
  redis.call('LREM', queue .. 'active', 0, old)
  redis.call('DEL', queue .. 't:' .. old)
end
return tasks[1] and tosend(tasks, tick()) or tasks

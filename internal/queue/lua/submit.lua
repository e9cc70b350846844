-- Opens jobs that are new, failed or cancelled, lists them all in the batch, and returns the
-- tasks to send. Arguments: batch view, then (id, tenant, spec, lane, again) for each job.
local view, tasks = ARGV[2], {}
for i = 3, #ARGV, 5 do
  local id, tenant, spec, lane, again = unpack(ARGV, i, i + 4)
  local job = load(id, 'tenant', 'batches', 'lane', 'round', 'created')
  if spec ~= '' or job.lane then
    local now
    if not job.state or ended(job.state) and (job.state ~= 'succeeded' or again == '1') then
      if spec ~= '' then
        set(job, 'spec', spec)
        set(job, 'tenant', tenant)
        set(job, 'lane', lane)
      end
      if job.state then
        redis.call('HDEL', job.key, 'result', 'final', 'outcome', 'index', 'note', 'cancel', 'starts', 'crashes', 'alone', 'failures')
      end
      move(job, 'queued')
      now = job.updated
      set(job, 'created', job.created or now)
      tasks[#tasks + 1] = newtask(job, now)
    end
    if view ~= '' and redis.call('ZADD', indexkey(view, job.state), 'NX', now or tick(), id) == 1 then
      local kept = { view }
      for other in (job.batches or ''):gmatch('%S+') do
        if redis.call('ZSCORE', indexkey(other, job.state), id) then kept[#kept + 1] = other end
      end
      set(job, 'batches', table.concat(kept, ' '))
      if ended(job.state) then redis.call('EXPIRE', job.key, retention) end
    end
    save(job)
  end
end
return tasks

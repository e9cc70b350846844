-- Opens jobs that are new, failed or cancelled, and with again those that have succeeded. It lists
-- them all in the batch, and returns the tasks to send.
-- Arguments: batch view, then (id, tenant, spec, lane, again) for each job.
local view, tasks = ARGV[2], {}
for i = 3, #ARGV, 5 do
  local id, tenant, spec, lane, again = unpack(ARGV, i, i + 4)
  local job = load(id, 'tenant', 'batches', 'lane', 'round', 'created', 'result', 'index')
  if spec ~= '' or job.lane then
    local now
    -- A batch that is filled a second time, after a crash, keeps the successes that it has.
    local recheck = job.state == 'succeeded' and again == '1'
      and not (view ~= '' and redis.call('ZSCORE', indexkey(view, 'succeeded'), id))
    if recheck then
      set(job, 'earlier', job.result)
      set(job, 'earlier_index', job.index)
      -- Earlier submissions have had their answer: their batches and webhooks are left alone.
      if spec ~= '' then
        set(job, 'batches', '')
        redis.call('HDEL', job.key, 'notices')
      end
    end
    if recheck or not job.state or job.state == 'failed' or job.state == 'cancelled' then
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

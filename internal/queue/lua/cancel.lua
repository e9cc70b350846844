-- Cancels jobs. One that may have left an artifact is only marked, and the next worker
-- decides. Either way its task still brings it into the log.
for i = 2, #ARGV do
  local job = loadtomove(ARGV[i], 'dirty')
  if job.state == 'queued' or job.state == 'running' then
    set(job, 'cancel', '1')
    if job.state == 'queued' and not job.dirty then
      move(job, 'cancelled')
      redis.call('PERSIST', job.key)
    end
    save(job)
  end
end

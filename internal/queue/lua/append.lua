-- Appends an outcome's entry to the stream unless it has been before, and leaves the job open.
-- Arguments: id, outcome, entry.
local logged = 'log:' .. ARGV[3]
local job = load(ARGV[2], logged)
if not job[logged] then set(job, logged, redis.call('XADD', P .. 'entries', '*', 'entry', ARGV[4])) end
save(job)
return job[logged]

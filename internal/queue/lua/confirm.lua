-- Ends a job with a success whose entry is in the log already. Arguments: id, round, outcome,
-- result, that entry's index. Unlike a new output, a check is void once a later round has begun.
local logged = 'log:' .. ARGV[4]
local job = loadtomove(ARGV[2], 'round', 'outcome', logged)
if job.round ~= ARGV[3] or job.outcome then return 0 end
set(job, logged, job[logged] or ARGV[6])
set(job, 'result', ARGV[5])
set(job, 'final', 'succeeded')
set(job, 'outcome', ARGV[4])
conclude(job, ARGV[6])
save(job)
afterconcluding()
return 1

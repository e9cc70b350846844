-- Reports an outcome, and appends its entry to the stream unless it has been before.
-- Arguments: id, round, final state, outcome, result, entry (empty for none), and optionally
-- the attempt that the record must name for the entry to be appended.
-- A success is taken from any worker, even if the record is gone: its artifact exists.
local final, outcome, logged = ARGV[4], ARGV[5], 'log:' .. ARGV[5]
local job = loadtomove(ARGV[2], 'round', 'outcome', 'try', logged)
local mark = job[logged]
if job.outcome == outcome then return mark end
local superseded = job.round ~= ARGV[3] or job.outcome
if superseded and final ~= 'succeeded' then return mark end

if ARGV[7] == '' then
  mark = ''
elseif not mark then
  if ARGV[8] and job.try ~= ARGV[8] then return 'stale' end
  mark = redis.call('XADD', P .. 'entries', '*', 'entry', ARGV[7])
  set(job, logged, mark)
end
if job.state then
  set(job, 'result', ARGV[6])
  set(job, 'final', final)
  set(job, 'outcome', outcome)
  if not mark:find('-') then -- the entry is in the log already, or there is none
    conclude(job, mark)
  elseif not ended(job.state) then
    set(job, 'state', 'recording')
  elseif job.state ~= final then
    move(job, 'recording')
  end
end
save(job)
afterconcluding()
return mark

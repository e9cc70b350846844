-- Looks through one of a batch's indexes, newest first, for a job that keeps the batch alive.
-- A job that a later batch has run again keeps only that later batch alive. Otherwise one document
-- that fails at each tick of a schedule would keep every batch that the schedule ever made.
-- Arguments: view, state, the position to look before ('+inf' at first), the oldest position that counts.
-- Returns {1, position} for such a job, {0, position} to be called again from there, or {} if there is none.
local view = ARGV[2]
local flat = redis.call('ZREVRANGEBYSCORE', indexkey(view, ARGV[3]), '(' .. ARGV[4], ARGV[5], 'WITHSCORES', 'LIMIT', 0, 250)
if #flat == 0 then return {} end
for i = 1, #flat, 2 do
  local job = load(flat[i], 'batches', 'round')
  local batches = job.batches or ''
  local inlater = batches:find(' ' .. view, 1, true) -- the latest batch comes first, with no space before it
  if not inlater or job.round == '1' then return { 1, tonumber(flat[i + 1]) } end
end
return { 0, tonumber(flat[#flat]) }

-- Counts a view's successes, failures and dismissed failures in each of some periods.
-- Arguments: view, the first period's start and each one's length in microseconds, their number.
local first, step, counts = tonumber(ARGV[3]), tonumber(ARGV[4]), {}
for i = 0, ARGV[5] - 1 do
  for _, state in ipairs({ 'succeeded', 'failed', 'dismissed' }) do
    counts[#counts + 1] = redis.call('ZCOUNT', indexkey(ARGV[2], state), first + i * step, first + (i + 1) * step - 1)
  end
end
return counts

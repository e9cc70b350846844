-- Returns how many of a view's jobs are open, succeeded, failed, cancelled and dismissed. Argument: the view.
-- A batch counts all its jobs for as long as it is kept. A tenant counts those within the retention.
local view, counts = ARGV[2], {}
local oldest = istenant(view) and retained() or '-inf'
counts[1] = redis.call('ZCARD', indexkey(view, 'queued'))
for _, state in ipairs({ 'succeeded', 'failed', 'cancelled', 'dismissed' }) do
  counts[#counts + 1] = redis.call('ZCOUNT', indexkey(view, state), oldest, '+inf')
end
return counts

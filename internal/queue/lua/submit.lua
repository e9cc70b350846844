-- Opens jobs that are new, failed or cancelled, and with again those that have succeeded. It lists
-- them all in the batch, and returns the tasks to send.
-- Arguments: batch view, the key of asynq's list for the bulk lane and that lane's size, then
-- (id, tenant, spec, lane, again, terms, subject) for each job.
local view = ARGV[2]
local tasks, unlogged, latest = {}, {}, nil
local held, direct, room = {}, {}, nil

-- A bulk task goes to its tenant's backlog if the lane is full, or others are ahead of it there.
local function route(job, task)
  if job.lane == 'bulk' then
    local backlog = 'bulk ' .. job.tenant
    room = room or bulkroom(ARGV[3], ARGV[4], job.updated)
    if direct[backlog] == nil then direct[backlog] = redis.call('EXISTS', P .. 'backlog:' .. backlog) == 0 end
    if room <= 0 or not direct[backlog] then
      held[backlog] = held[backlog] or {}
      return table.insert(held[backlog], task)
    end
    room = room - 1
  end
  tasks[#tasks + 1] = task
end

for i = 5, #ARGV, 7 do
  local id, tenant, spec, lane, again, terms, subject = unpack(ARGV, i, i + 6)
  local job = loadtomove(id, 'lane', 'round', 'created', 'result', 'index')
  if spec ~= '' or job.lane then
    local now
    local isnew = not job.state
    -- A batch that is filled a second time, after a crash or a pause, keeps the successes that it has.
    local recheck = job.state == 'succeeded' and again == '1'
      and not (view ~= '' and isplaced(indexkey(view, 'succeeded'), id))
    -- Nor does that undo a cancellation. A retry, which has no spec, does.
    local uncancel = job.state == 'cancelled'
      and not (spec ~= '' and view ~= '' and isplaced(indexkey(view, 'cancelled'), id))
    if recheck then
      set(job, 'earlier', job.result)
      set(job, 'earlier_index', job.index)
      -- Earlier submissions have had their answer: their batches and webhooks are left alone.
      if spec ~= '' then
        set(job, 'batches', '')
        redis.call('HDEL', job.key, 'notices')
      end
    end
    if recheck or not job.state or job.state == 'failed' or uncancel then
      if spec ~= '' then
        set(job, 'spec', spec)
        set(job, 'tenant', tenant)
        set(job, 'lane', lane)
        if terms ~= '' then set(job, 'terms', terms) end
        if subject ~= '' then set(job, 'subject', subject) end
        if job.state then redis.call('HDEL', job.key, 'retried') end
      elseif not recheck then
        set(job, 'retried', '1')
      end
      if job.state then
        redis.call('HDEL', job.key, 'result', 'final', 'outcome', 'index', 'note', 'cancel', 'starts', 'crashes', 'alone', 'failures')
      end
      move(job, 'queued')
      now = job.updated
      set(job, 'created', job.created or now)
      route(job, newtask(job, now))
      latest = now
      for term in (job.terms or ''):gmatch('%S+') do unlogged[#unlogged + 1] = term .. id end
    end
    if view ~= '' and (isnew or not isplaced(indexkey(view, job.state), id)) then
      place(indexkey(view, job.state), id, now or tick())
      local kept = { view }
      for other in (job.batches or ''):gmatch('%S+') do
        if isplaced(indexkey(other, job.state), id) then kept[#kept + 1] = other end
      end
      set(job, 'batches', table.concat(kept, ' '))
      if ended(job.state) then redis.call('EXPIRE', job.key, retention) end
    end
    save(job)
  end
end
addall(P .. 'unlogged', 0, unlogged)
for backlog, list in pairs(held) do hold(backlog, list) end
return tosend(tasks, latest)

-- Pauses or resumes jobs. Arguments: a tenant or "*", then the pause in JSON, or nothing to resume.
local key = P .. 'paused'
local scopes = cjson.decode(redis.call('GET', key) or '{}')
if ARGV[3] == '' then
  scopes[ARGV[2]] = nil
else
  scopes[ARGV[2]] = scopes[ARGV[2]] or cjson.decode(ARGV[3])
end
if next(scopes) then return redis.call('SET', key, cjson.encode(scopes)) end
return redis.call('DEL', key)

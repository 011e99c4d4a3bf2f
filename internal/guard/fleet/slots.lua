-- Each key is a hash: replica -> "count serial expiry".
-- ARGV: replica, lease in ms, limit (0 for none), then a count and a serial for each key.
-- Returns 1 if a count would pass the limit, and leaves it unrecorded; otherwise 0.
local replica, lease, limit = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

for i, key in ipairs(KEYS) do
  local count, serial = tonumber(ARGV[2 + 2 * i]), tonumber(ARGV[3 + 2 * i])
  local others, overtaken, dead = 0, false, {}
  local fields = redis.call('HGETALL', key)
  for f = 1, #fields, 2 do
    local held, heldSerial, expiry = string.match(fields[f + 1], '^(%d+) (%d+) (%d+)$')
    if not held or tonumber(expiry) <= now then
      if fields[f] ~= replica then dead[#dead + 1] = fields[f] end
    elseif fields[f] == replica then
      overtaken = tonumber(heldSerial) > serial
    else
      others = others + held
    end
  end
  if limit > 0 and others + count > limit then return 1 end
  if not overtaken then
    -- Redis checks its memory limit only at a script's first write, so this one goes first.
    redis.call('HSET', key, replica, string.format('%.0f %.0f %.0f', count, serial, now + lease))
    if redis.call('PTTL', key) < lease then redis.call('PEXPIRE', key, lease) end
  end
  for _, field in ipairs(dead) do redis.call('HDEL', key, field) end
end
return 0

-- The key is a hash: replica -> "count serial expiry".
-- ARGV: replica, lease in ms, limit (0 for none), count, serial.
-- Returns 1 if the count would pass the limit, and leaves it unrecorded; otherwise 0.
local replica, lease, limit = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local key, count, serial = KEYS[1], tonumber(ARGV[4]), tonumber(ARGV[5])
local time = call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local others, overtaken, dead = 0, false, {}
local fields = call('HGETALL', key)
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
  call('HSET', key, replica, string.format('%.0f %.0f %.0f', count, serial, now + lease))
  if call('PTTL', key) < lease then call('PEXPIRE', key, lease) end
end
for _, field in ipairs(dead) do call('HDEL', key, field) end
return 0

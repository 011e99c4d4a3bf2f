-- The table of guard.Backoff in one hash: "bucket:entry" -> "pair count last".
-- Its field "salt" keeps an attacker from aiming names at a bucket.
-- Returns the milliseconds for which the pair was still blocked.
local key, event, name, freshSalt = KEYS[1], ARGV[1], ARGV[2], ARGV[3]
local free, first, longest, forget = tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6]), tonumber(ARGV[7])
local buckets, entries = tonumber(ARGV[8]), tonumber(ARGV[9])

local salt = call('HGET', key, 'salt')
if not salt and event ~= 'failed' then return 0 end
salt = salt or freshSalt
local time = call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local digest = redis.sha1hex(salt .. name)
local bucket, pair = tonumber(string.sub(digest, 1, 7), 16) % buckets, string.sub(digest, 8, 23)

local fields = {}
for i = 1, entries do fields[i] = bucket .. ':' .. i end
local own, weakest
for i, value in ipairs(call('HMGET', key, unpack(fields))) do
  local holder, count, last = string.match(value or '', '^(%x+) (%d+) (%d+)$')
  local entry = {field = fields[i], count = tonumber(count) or 0, last = tonumber(last) or 0}
  if now - entry.last >= forget then entry.count = 0 end
  if holder == pair then own = entry end
  if not weakest or entry.count < weakest.count or (entry.count == weakest.count and entry.last < weakest.last) then
    weakest = entry
  end
end

if own and own.count > free then
  local block = math.min(first * 2 ^ (own.count - free - 1), longest)
  if own.last + block > now then return math.min(own.last + block - now, block) end
end
if event == 'failed' then
  local value = string.format('%s %.0f %.0f', pair, own and own.count + 1 or 1, now)
  call('HSET', key, 'salt', salt, (own or weakest).field, value)
  call('PEXPIRE', key, forget)
elseif event == 'succeeded' and own then
  call('HDEL', key, own.field)
end
return 0

-- Runs every command that the other scripts use, and leaves nothing behind.
local key = KEYS[1]
call('TIME')
call('HSET', key, 'probe', 1)
call('PEXPIRE', key, 60000)
call('PTTL', key)
call('HGET', key, 'probe')
call('HMGET', key, 'probe')
call('HGETALL', key)
call('HDEL', key, 'probe')
return 0

-- Stands before each script. Redis does not say which command a script may not run, so this does.
local function call(command, ...)
  local reply = redis.pcall(command, ...)
  if type(reply) ~= 'table' or not reply.err then return reply end
  if string.find(reply.err, "can't run this command") then error('a command is forbidden: ' .. command) end
  if string.find(reply.err, 'Unknown %a+ command') then error('a command is unknown: ' .. command) end
  return redis.call(command, ...) -- fails again, with Redis's own error
end


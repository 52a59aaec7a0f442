package redisdb

import "github.com/redis/go-redis/v9"

// In every script KEYS are the hash and the sorted set. Both have the empty member.

const staleReply = "KKVSTALE"

// readStamp finds no stamp unless the two keys agree, since Redis evicts them singly.
const readStamp = `
local values, keys = KEYS[1], KEYS[2]
local stamp = redis.call('HGET', values, '') or ''
if redis.call('HLEN', values) ~= redis.call('ZCARD', keys) then stamp = '' end
`

// checkStamp goes on only if the stamp is ARGV[1].
const checkStamp = readStamp + `
if stamp ~= ARGV[1] then return redis.error_reply('` + staleReply + ` the stamp differs') end
`

var (
	stampScript = redis.NewScript(readStamp + `return stamp`)

	// restampScript takes the new stamp, and whether to drop all else. It starts with
	// a delete, after which a Redis that is out of memory lets it finish.
	restampScript = redis.NewScript(checkStamp + `
if ARGV[3] == '1' then redis.call('UNLINK', values, keys) else redis.call('HDEL', values, '') end
redis.call('HSET', values, '', ARGV[2])
redis.call('ZADD', keys, 0, '')
return 1`)

	// commitScript takes the new stamp, then three arguments for each op. Redis undoes
	// nothing of a script that fails, so the stamp is void until the last line.
	commitScript = redis.NewScript(checkStamp + `
redis.call('HSET', values, '', '')
for i = 3, #ARGV, 3 do
  local op, key, arg = ARGV[i], ARGV[i+1], ARGV[i+2]
  if op == 's' then
    if redis.call('HSET', values, key, arg) == 1 then redis.call('ZADD', keys, 0, key) end
  elseif op == 'd' then
    if redis.call('HDEL', values, key) == 1 then redis.call('ZREM', keys, key) end
  else
    while true do
      local doomed = redis.call('ZRANGEBYLEX', keys, key, arg, 'LIMIT', 0, 1000)
      if #doomed == 0 then break end
      redis.call('HDEL', values, unpack(doomed))
      redis.call('ZREM', keys, unpack(doomed))
    end
  end
end
redis.call('HSET', values, '', ARGV[2])
return 1`)

	// scanScript takes a range command, its bounds, and the most pairs and bytes to return.
	scanScript = redis.NewScript(checkStamp + `
local page, room = {}, tonumber(ARGV[6])
for i, key in ipairs(redis.call(ARGV[2], keys, ARGV[3], ARGV[4], 'LIMIT', 0, ARGV[5])) do
  local value = redis.call('HGET', values, key)
  page[2*i-1], page[2*i], room = key, value, room - #value
  if room <= 0 then break end
end
return page`)
)

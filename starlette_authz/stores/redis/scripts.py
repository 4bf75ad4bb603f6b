"""The Lua scripts that make each write atomic. `layout` describes what they work on.

They are sent whole with EVAL: writes are rare, and a restarted or promoted server then needs no priming.
"""

_EXTEND = """
local function extend(name, life)
  if redis.call('PTTL', name) < tonumber(life) then redis.call('PEXPIRE', name, life) end
end
"""

_READ = """
-- Returns the expiry, the ticket, the packed data and all that comes before the data.
local function read(name)
  local packed = redis.call('GET', name)
  if not packed then return end
  local _, last, expires_at, length = string.find(packed, '^1 (%S+) (%d+) ')
  if not last then return end
  local stop = last + length
  return tonumber(expires_at), packed:sub(last + 1, stop), packed:sub(stop + 1), packed:sub(1, stop)
end
"""

# KEYS: the shared hash and the user's sorted set. ARGV: the start of session names, and the user.
_INDEX = """
local shared, own, user = KEYS[1], KEYS[2], ARGV[2]
local function name_of(key) return ARGV[1] .. '{' .. key:sub(1, 2) .. '}' .. key:sub(3) end
local function is_gone(key) return redis.call('EXISTS', name_of(key)) == 0 end
local function keys_in_order()
  local keys = redis.call('ZRANGE', own, 0, -1)
  local earliest = redis.call('HGET', shared, user)
  if earliest then table.insert(keys, 1, earliest) end
  return keys
end
local function remove(key)
  local existed = redis.call('DEL', name_of(key))
  if redis.call('ZREM', own, key) == 0 and redis.call('HGET', shared, user) == key then
    redis.call('HDEL', shared, user)
  end
  return existed
end
"""

CREATE_LOGIN = f"""{_EXTEND}{_READ}{_INDEX}
local key, packed, life, now, limit = ARGV[3], ARGV[4], ARGV[5], tonumber(ARGV[6]), tonumber(ARGV[7])
if not is_gone(key) then return {{}} end

-- Expiry leaves an entry behind in the index. Each sign-in adds one and clears up to four.
local sample, stale_users, stale_keys = redis.call('HRANDFIELD', shared, 4, 'WITHVALUES'), {{}}, {{}}
for i = 1, #sample, 2 do
  if is_gone(sample[i + 1]) then table.insert(stale_users, sample[i]) end
end
for _, other in ipairs(redis.call('ZRANDMEMBER', own, 4)) do
  if is_gone(other) then table.insert(stale_keys, other) end
end
local live = {{}}
for _, other in ipairs(limit and keys_in_order() or {{}}) do
  local expires_at = read(name_of(other))
  if expires_at and expires_at > now then table.insert(live, other) end
end

-- All reads come first: one fails while its slot is moving, and Redis undoes nothing. A full Redis
-- refuses only the first write of a script, so that is the one that takes memory.
redis.call('SET', KEYS[3], packed, 'PX', life)
for _, other in ipairs(stale_users) do redis.call('HDEL', shared, other) end
for _, other in ipairs(stale_keys) do redis.call('ZREM', own, other) end
local evicted = {{}}
for i = 1, math.min(#live, #live + 1 - (limit or 0)) do
  remove(live[i])
  evicted[i] = live[i]
end

local latest = redis.call('ZRANGE', own, -1, -1, 'WITHSCORES')[2]
if not latest and redis.call('HSETNX', shared, user, key) == 1 then
  extend(shared, life)
else
  redis.call('ZADD', own, (latest or 0) + 1, key)
  extend(own, life)
end
return evicted
"""

DELETE_LOGIN = f"{_INDEX} return remove(ARGV[3])"

DELETE_LOGINS = f"{_INDEX} for _, key in ipairs(keys_in_order()) do remove(key) end"

LIST_LOGINS = f"""{_READ}{_INDEX}
local found = {{}}
for _, key in ipairs(keys_in_order()) do
  local expires_at, ticket = read(name_of(key))
  if expires_at and expires_at > tonumber(ARGV[3]) then found[#found + 1] = {{key, ticket}} end
end
return found
"""

# KEYS: the session, then its index unless it is a guest's. ARGV: old ticket, new start of the value, life.
REPLACE_TICKET = f"""{_EXTEND}{_READ}
local _, ticket, data = read(KEYS[1])
if ticket ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[2] .. data, 'PX', ARGV[3])
for i = 2, #KEYS do extend(KEYS[i], ARGV[3]) end
return 1
"""

# ARGV: the limit, the number of names removed, those names, then names and values.
# Returns the size that the data has, or would have had; nil if the session is gone.
UPDATE_DATA = f"""{_READ}
local _, _, data, head = read(KEYS[1])
if not data then return false end
local names, values, at = {{}}, {{}}, 1
while at <= #data do
  local _, last, name_length, value_length = string.find(data, '^(%d+) (%d+) ', at)
  local name = data:sub(last + 1, last + name_length)
  at = last + name_length + value_length + 1
  names[#names + 1], values[name] = name, data:sub(last + name_length + 1, at - 1)
end
for i = 3, 2 + ARGV[2] do values[ARGV[i]] = nil end
for i = 3 + ARGV[2], #ARGV, 2 do names[#names + 1], values[ARGV[i]] = ARGV[i], ARGV[i + 1] end
local parts, size = {{head}}, 0
for _, name in ipairs(names) do
  local value = values[name]
  if value then
    parts[#parts + 1] = #name .. ' ' .. #value .. ' ' .. name .. value
    size, values[name] = size + #name + #value, nil
  end
end
if size <= tonumber(ARGV[1]) then redis.call('SET', KEYS[1], table.concat(parts), 'KEEPTTL') end
return size
"""

# KEYS: the stream and its expiries. ARGV: the entry, keep until, now, life.
PUBLISH = f"""{_EXTEND}
-- The latest entry stays, as every reader's cursor points at it.
local latest = redis.call('XREVRANGE', KEYS[1], '+', '-', 'COUNT', 1)[1]
local id = redis.call('XADD', KEYS[1], '*', '1', ARGV[1])
for _, old in ipairs(redis.call('ZRANGE', KEYS[2], '-inf', '(' .. ARGV[3], 'BYSCORE', 'LIMIT', 0, 16)) do
  if not latest or old ~= latest[1] then
    redis.call('XDEL', KEYS[1], old)
    redis.call('ZREM', KEYS[2], old)
  end
end
redis.call('ZADD', KEYS[2], ARGV[2], id)
extend(KEYS[1], ARGV[4])
extend(KEYS[2], ARGV[4])
"""

# ARGV: now, the end of a new window, its life.
INCREMENT = """
local resets_at = redis.call('HGET', KEYS[1], 'resets_at')
if resets_at and tonumber(resets_at) > tonumber(ARGV[1]) then
  return {redis.call('HINCRBY', KEYS[1], 'value', 1), resets_at}
end
redis.call('HSET', KEYS[1], 'value', 1, 'resets_at', ARGV[2])
redis.call('PEXPIRE', KEYS[1], ARGV[3])
return {1, ARGV[2]}
"""

DECREMENT = "if redis.call('HINCRBY', KEYS[1], 'value', -1) <= 0 then redis.call('DEL', KEYS[1]) end"

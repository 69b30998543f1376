-- What every exchange begins with: the pod signs the roster of the identifier, which shows whether data was lost.
-- This is the routine of it. `tending.lua` has the rest, and must follow unless `isRoutine` is true.
--
-- KEYS: the value set at run time, and the roster. ARGV[1]: the header (see membership.ts).

--#include commands.lua

-- The field '#' of the roster. GENERATION and VERSION follow the clock in µs, and so never repeat.
local GENERATION, VERSION, PODS, LAST_JOINED, LAST_KNOWN, SWEEP_AT, KEPT_UNTIL = 1, 2, 3, 4, 5, 6, 7
local PAUSED_UNTIL, SETTLED_AT, OLD_PAUSE_UNTIL, OLD_SEEN_UNTIL, VALUE_STAMP, VALUE = 8, 9, 10, 11, 12, 13
-- A pod's entry. HEARD is in µs, and JOINED is the version that added it.
local SERIAL, HEARD, LISTED_UNTIL, PATIENCE, JOINED, MISSING_UNTIL, PASSED_OVER_AT = 1, 2, 3, 4, 5, 6, 7

local pod, header
do
  local id, serial, version, heard, lifetime, patience, knows, report =
    string.match(ARGV[1], '(%S+) (%S+) (%S+) (%S+) (%S+) (%S+) (%S+) ?(.*)')
  pod, header = id, {
    serial = serial + 0, version = version + 0, heard = heard + 0, lifetime = lifetime + 0, patience = patience + 0,
    knowsOthers = knows == '+', report = report ~= '' and cjson.decode(report),
  }
end

local rosterKey = KEYS[2]
local override = call('GET', KEYS[1])
local fleet = unpackList(rosterKey, call('HGET', rosterKey, '#'), VALUE_STAMP)

local function entryOf(other)
  return unpackList(rosterKey, call('HGET', rosterKey, other), PASSED_OVER_AT)
end

local me = entryOf(pod)
-- From a connection that the pod has given up, or repeated on the way, as a Cluster client does after a lost reply. If
-- the pod still waits, it sends the exchange again, and then knows that it may have run before. Not TRYAGAIN, on which
-- a Cluster client would repeat this very sending until Redis counts as unavailable.
if me and me[SERIAL] >= header.serial then return { err = 'STALE this sending has been overtaken or repeated' } end

-- Redis's refusal, if it is out of memory. Writes succeed all the same, so the script must take on nothing new.
local outOfMemory

-- The first write of each exchange. Redis refuses no write of a script that has written, and an expiry takes no memory.
local function signRoster(...)
  me[SERIAL], me[HEARD], me[LISTED_UNTIL] = header.serial, math.max(nowUs, me[HEARD] + 1), now + header.lifetime
  local answer = redis.pcall('HSET', rosterKey, pod, cmsgpack.pack(me), ...)
  if type(answer) ~= 'table' then return end
  if not string.find(answer.err, 'OOM ', 1, true) then fail(answer.err, 'HSET', rosterKey) end
  outOfMemory = answer.err
  call('PEXPIREAT', rosterKey, digits(fleet[KEPT_UNTIL]))
  call('HSET', rosterKey, pod, cmsgpack.pack(me), ...)
end

local isRoutine = fleet and me and not header.report
  and fleet[VERSION] == header.version and me[HEARD] >= header.heard and fleet[VALUE] == (override or '')
  and fleet[LAST_KNOWN] >= fleet[LAST_JOINED] and now < fleet[SWEEP_AT] and now + header.lifetime <= fleet[KEPT_UNTIL]
if isRoutine then signRoster() end

-- luacheck: push ignore 211

-- The value set at run time as a number, `math.huge` for no limit; nothing if none is set.
local function overridingLimit()
  if not override then return nil end
  local limit = tonumber(override) or notOurs(KEYS[1])
  return limit < 0 and math.huge or limit
end

-- Pods of the first release are on no roster. Theirs are the ids that do not begin with '~'.
local function isOldPod(other)
  return string.byte(other) ~= 126
end

-- luacheck: pop

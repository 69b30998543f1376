-- What follows `signing.lua`: it tends the roster if that is called for, and has the means to tell pods the news.

-- Whether the pod must not be granted anything now.
local paused = false -- luacheck: ignore 231
-- What the pod is told besides the policy's reply.
local news

local function tell(name, value)
  news = news or {}
  news[name] = value
end

-- Says how many connections of this node got it. A refused PUBLISH must not fail a script that has written.
local function publish(channel, payload)
  local root, name = string.match(KEYS[1], '^(.*:)(%a+:{[^{}]*}):override$')
  local answer = redis.pcall('PUBLISH', root .. channel, payload and name .. ' ' .. payload or name)
  if type(answer) ~= 'table' then return answer end
  tell('cannotPublish', answer.err .. ' (PUBLISH ' .. root .. channel .. ')')
  return 0
end

--#include roster.lua

if not isRoutine then tendRoster(header.report or {}) end
if header.report and header.report.leaves then return { me[HEARD], {} } end

-- luacheck: push ignore 211

-- A payload has no space, and does not begin with '@'. Without one, every pod makes an exchange.
-- All databases of a server share its channels, so the generation says which roster's pods are meant.
local function tellAll(payload)
  return publish('changes', payload and payload .. ' ' .. digits(fleet[GENERATION]))
end

local function tellPod(other, payload)
  return publish('pod:' .. other, payload)
end

-- For ten minutes from now, a pause lasts as long as an old pod expects. `frozenUntil` is a pause that it has begun.
local function meetOldPod(frozenUntil)
  local isNews = fleet[OLD_SEEN_UNTIL] < now + OLD_SEEN_FOR or frozenUntil > math.max(now, fleet[OLD_PAUSE_UNTIL])
  if isNews then tendRoster({ oldSeenFor = OLD_SEEN_FOR + OLD_SEEN_SLACK, oldPauseFor = frozenUntil - now }, true) end
end

local function reply(list)
  if outOfMemory then tell('outOfMemory', outOfMemory) end
  return { me[HEARD], list, news and cjson.encode(news) }
end

-- luacheck: pop

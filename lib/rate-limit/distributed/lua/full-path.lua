-- One visit to one key: it takes the pod's news, and then decides on its calls in order.

--#include starts.lua
--#include count-ledger.lua
--#include cost-ledger.lua
--#include forecast.lua
--#include lines.lua

local BOOKED, WAITS, REFUSED = 1, 2, 3
-- The patience of a call that has been told to wait already.
local ENDLESS = -1
-- A booking is never taken back, so these bound what a dead pod costs: its turns of the next so many µs, or its first.
local LOOKAHEAD, FIRST_BOOKINGS = 750000, 2

local ledger = request.hasCosts and costLedger() or countLedger()

local function readVisit(text)
  local firstId, count, witness, limit, timesAt = readHead(text)
  local detailsAt = string.find(text, '{', timesAt, true)
  local visit = detailsAt and cjson.decode(string.sub(text, detailsAt)) or {}
  visit.firstId, visit.count, visit.witness, visit.limit = firstId, count, witness, limit
  visit.cost, visit.times = visit.cost or count, string.sub(text, timesAt, (detailsAt or 0) - 1)
  return visit
end

local function takeNews(visit, starts)
  if not (visit.drops or visit.puts or request.isRepeated) then return end
  local names, puts = {}, visit.puts or {}
  for _, id in ipairs(visit.drops or {}) do names[#names + 1] = nameOf(id) end
  -- What an earlier sending was given has been of no use to the pod.
  for ask = 1, request.isRepeated and visit.count or 0 do names[#names + 1] = nameOf(visit.firstId + ask - 1) end
  if #names > 0 then ledger.drop(starts, names) end
  for at = 1, #puts, 3 do
    if puts[at + 1] < window then ledger.put(starts, nameOf(puts[at]), nowUs - puts[at + 1], puts[at + 2]) end
  end
  flush(starts)
end

local function takeCooldown(visit, lines)
  local pause = visit.pause
  if pause and extend(lines, COOLDOWN_UNTIL, nowUs + pause.duration) then
    tellAll(pod .. ',' .. digits(nowUs + pause.duration) .. ',' .. digits(pause.duration) .. ',' .. pause.key)
  end
end

local function readLatest(starts, lines)
  local last = call('ZRANGE', starts.key, '-1', '-1', 'WITHSCORES')
  if not last[1] then return end
  starts.latest = tonumber(last[2])
  if not isOldPod(last[1]) then return end
  meetOldPod(0)
  if starts.latest > nowUs then extend(lines, OLD_BOOKED_UNTIL, starts.latest) end
end

local function isDeciding(visit)
  return not (paused or outOfMemory or visit.hasMoreNews or visit.lacksWitness)
end

-- A correction may have taken the room of the turns that are held.
local function isOverdrawn(visit, starts, lines, limit)
  if not (visit.held and request.hasCosts and isDeciding(visit)) then return false end
  return ledger.used(starts) + lines.inDoubt + lines.held + visit.held > limit
end

-- No look at the single calls is needed if nobody waits, and there is room for all.
local function startAll(visit, starts, lines, limit, used)
  local isClear = #lines.others == 0 and lines.common[COOLDOWN_UNTIL] <= nowUs and not (visit.bookings or visit.unnamed)
  if not (isClear and isDeciding(visit) and limit > 0 and used + (visit.held or 0) + visit.cost <= limit) then
    return false
  end
  if limit == math.huge then return true end
  visit.isBundled = request.hasCosts and visit.mayBundle
  local costs = visit.isBundled and { visit.cost } or visit.costs
  for at = 1, costs and #costs or visit.count do
    ledger.add(starts, nameOf(visit.firstId + at - 1), nowUs, costs and costs[at] or 1)
  end
  return true
end

-- Goes through the calls in order. Gives how many start at once, the verdicts on the rest, and who is left waiting.
local function decide(visit, starts, lines, limit, used)
  local line, unnamed = newLine(), visit.unnamed
  local held, bookings = lines.held + (visit.held or 0), visit.bookings or 0
  local reopening = math.max(nowUs, lines.common[COOLDOWN_UNTIL])
  local opening = math.max(reopening, visit.bookedUntil or 0)

  local function downTo(most)
    local time = ledger.downTo(starts, most)
    if lines.inDoubt == 0 then return time end
    local despiteDoubt = most >= lines.inDoubt and ledger.downTo(starts, most - lines.inDoubt) or math.huge
    return math.min(despiteDoubt, math.max(time, lines.doubtEndsAt))
  end

  local function turnOf(cost, ahead)
    if limit == 0 or cost > limit then return reopening + window end
    if cost == 0 then return reopening end
    if used + line.cost + ahead + cost <= limit then return opening end
    local windows, together = forecast(line, limit, cost, ahead)
    local turn = math.max(reopening, downTo(limit - together)) + windows * window
    -- Bookings far ahead must not keep a call from the room that cancellations have left.
    local isAlone = line.cost + ahead + lines.inDoubt == 0
    local mayHaveGap = starts.latest > nowUs and opening == nowUs and isAlone and not request.hasCosts
    if mayHaveGap and call('ZCOUNT', starts.key, '(' .. digits(expiredAt), '(' .. digits(nowUs + window)) < limit then
      return nowUs
    end
    return math.max(opening, turn)
  end

  -- An old pod books all its calls at once, and would leave nothing for a pod that asks only when its turn is near.
  local function mayBookAhead(turn, ahead)
    if lines.common[OLD_BOOKED_UNTIL] > nowUs and not request.hasCosts then return true end
    return request.booksAhead and ahead == 0 and (turn <= nowUs + LOOKAHEAD or bookings < FIRST_BOOKINGS)
  end

  local function judge(id, cost, arrival, patience)
    local isNext = line.cost == 0 or cost == 0
    if limit == 0 or not isNext and patience == ENDLESS and cost <= limit then return WAITS, reopening + window end
    local ahead = held + costAhead(lines, arrival)
    local turn = turnOf(cost, ahead)
    if cost > limit or patience ~= ENDLESS and turn - nowUs > patience then return REFUSED, turn end
    if not isNext or turn > nowUs and not mayBookAhead(turn, ahead) then return WAITS, turn end
    if limit ~= math.huge then ledger.add(starts, nameOf(id), turn, cost) end
    used = used + cost
    if turn > nowUs then opening, bookings = turn, bookings + 1 end
    return BOOKED, turn
  end

  local ask, startsNow, verdicts = 0, 0, {}
  for age, patience in string.gmatch(visit.times, '(%d+) (%-?%d+)') do
    ask = ask + 1
    local cost, arrival = visit.costs and visit.costs[ask] or 1, nowUs - age
    local verdict, turn = WAITS, nil
    if isDeciding(visit) then verdict, turn = judge(visit.firstId + ask - 1, cost, arrival, tonumber(patience)) end
    if verdict == WAITS and cost > 0 then join(line, cost, arrival) end
    if unnamed and unnamed.after == ask then joinUnnamed(line, unnamed.cost, nowUs - unnamed.age) end

    if verdict == BOOKED and turn == nowUs and #verdicts == 0 then
      startsNow = ask
    elseif turn then
      verdicts[#verdicts + 1] = verdict
      verdicts[#verdicts + 1] = turn - nowUs
    end
  end
  return startsNow, verdicts, line
end

local function visitInFull(text, startsKey, linesKey, costsKey)
  local visit = readVisit(text)
  local starts, lines = ledger.open(startsKey, costsKey), openLines(linesKey)
  visit.lacksWitness = visit.witness and not paused and not ledger.has(starts, nameOf(visit.witness))
  takeNews(visit, starts)
  takeCooldown(visit, lines)
  readLatest(starts, lines)
  local limit = visit.limit
  local used = lines.inDoubt + (visit.count > 0 and starts.latest > 0 and ledger.used(starts) or 0)
  local overdrawn = isOverdrawn(visit, starts, lines, limit) and 1 or 0
  local startsNow, verdicts, line = visit.count, nil, nil
  if not startAll(visit, starts, lines, limit, used) then
    startsNow, verdicts, line = decide(visit, starts, lines, limit, used)
  end
  ledger.save(starts)
  saveLines(lines, line or newLine(), visit.held or 0, request.lease)
  local lacksWitness, isBundled = visit.lacksWitness and 1 or 0, visit.isBundled and 1 or 0
  return { lines.common[COOLDOWN_UNTIL], lacksWitness, overdrawn, isBundled, startsNow, verdicts }
end

-- All that is not routine about the roster: joining and leaving, a loss of data, and the value set at run time.
--
-- A generation of the roster lasts from one loss of data to the next. When a pod notices a loss it begins a new one, in
-- which every pod that anybody knew is missing until it has put back what it had. Nothing is granted while one is.

-- In ms. A pause lasts SHORTEST_PAUSE at least, so that pods which nobody names have time to reconnect.
local SHORTEST_PAUSE, LONGEST_INTRODUCTION, EXPIRY_SLACK = 500, 1000, 250
local OLD_SEEN_FOR, OLD_SEEN_SLACK = 600000, 10000
-- The PATIENCE of a pod that has closed.
local LEFT = -1
-- The stamp of a value whose age is not known.
local UNDATED = 1

-- One function around the rest, so that a routine exchange does not pay for making them.
local function tendRoster(report, isSigned)
  local entries, changed, dropped = nil, {}, {}
  local isNewVersion, isUrgent = false, false
  local pausedBefore = fleet and fleet[PAUSED_UNTIL] or 0
  local pauses, foundNone = header.patience > 0, not fleet

  --#include info.lua

  local function allEntries()
    if entries then return entries end
    entries = {}
    local fields = call('HGETALL', rosterKey)
    for at = 1, #fields, 2 do
      local other = fields[at]
      local entry = string.sub(other, 1, 1) ~= '#' and unpackList(rosterKey, fields[at + 1], PASSED_OVER_AT)
      if entry and entry[LISTED_UNTIL] > now then
        entries[other] = other == pod and me or entry
      elseif entry then
        dropped[other], isNewVersion = true, true
      end
    end
    return entries
  end

  local function enrol(other, patience)
    local entry = { 0, 0, now + header.lifetime, patience, 0, 0, 0 }
    allEntries()[other], changed[other], dropped[other], isNewVersion = entry, entry, nil, true
    return entry
  end

  -- What a pod had before this generation has run out by then.
  local function endOfPatience(patience)
    return math.floor(fleet[GENERATION] / 1000) + patience
  end

  local function miss(other, entry)
    entry[MISSING_UNTIL] = endOfPatience(entry[PATIENCE])
    entry[LISTED_UNTIL], changed[other] = math.max(entry[LISTED_UNTIL], entry[MISSING_UNTIL]), entry
  end

  -- The id changes with each restart and promotion. So it does when a Cluster moves the slot, which loses nothing.
  -- Some services give all their servers one id, so it takes the same time of start too to show that nothing changed.
  local function serverWasReplaced()
    if not report.server then return false end
    local server = info('replication', 'master_replid')
    if (server or '') ~= report.server then tell('server', server or '') end
    if not server then return report.reconnected end
    if server == report.server and not report.reconnected then return false end
    local uptime = tonumber(info('server', 'uptime_in_seconds') or '')
    local startedAt = uptime and math.floor(now / 1000) - uptime
    if server == report.server and startedAt and math.abs(startedAt - report.startedAt) <= 1 then return false end
    tell('startedAt', startedAt)
    if server == report.server or not report.cluster then return true end
    -- The uptime is a difference of whole seconds, and so up to one too long.
    local mayHaveRestarted = 1000000 * ((uptime or 0) - 1) <= nowUs - header.heard
    return mayHaveRestarted or info('replication', 'master_replid2') == report.server
  end

  -- A pod that an intact roster shows to be missing since the last loss has had nothing since, and is not waited for
  -- anew. Otherwise one dead pod would stop the fleet for as long as losses come more often than once a lease.
  local function beginGeneration(isIntact)
    if not fleet then fleet = { 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, override and UNDATED or 0, override or '' } end
    local lastLoss = fleet[GENERATION]
    fleet[GENERATION] = math.max(nowUs, fleet[VERSION] + 1, header.version + 1)
    fleet[VERSION], fleet[SETTLED_AT], isNewVersion = fleet[GENERATION], 0, true
    for other, entry in pairs(allEntries()) do
      local isStillMissing = isIntact and entry[MISSING_UNTIL] > 0 and entry[HEARD] < lastLoss
      if entry[PATIENCE] ~= LEFT and not isStillMissing then miss(other, entry) end
    end
  end

  -- Says whether this pod has met a loss, which it may be the first to notice, and whether it comes too late to matter.
  local function checkForLoss()
    local replaced = serverWasReplaced()
    if header.version == 0 then return false end
    -- A pod that was silent for so long has nothing to put back, and cannot tell a loss from an expiry.
    local isLapsed = header.heard + 1000 * header.lifetime <= nowUs
    if fleet and fleet[GENERATION] > header.version then
      return not isLapsed or replaced or fleet[SETTLED_AT] > 0, isLapsed and fleet[PAUSED_UNTIL] <= now
    end
    local isIntact = fleet and me and fleet[VERSION] >= header.version and me[HEARD] >= header.heard
    if not (replaced or report.suspects or not (isIntact or isLapsed)) then return false end
    beginGeneration(isIntact)
    return true
  end

  local function join()
    me = me or enrol(pod, header.patience)
    me[JOINED], me[MISSING_UNTIL], isNewVersion = math.max(nowUs, fleet[VERSION] + 1), 0, true
    fleet[VERSION], fleet[LAST_JOINED] = me[JOINED], me[JOINED]
    for other, entry in pairs(allEntries()) do
      if pauses and other ~= pod and entry[PATIENCE] ~= LEFT then isUrgent = true end
    end
    -- If the roster was emptied and has not expired, those whom this pod remembers need a moment to say so.
    if pauses and foundNone and header.knowsOthers then isUrgent = true end
    if not isUrgent then fleet[LAST_KNOWN] = me[JOINED] end
  end

  local function beginPuttingBack()
    me = me or enrol(pod, header.patience)
    allEntries()
    miss(pod, me)
    if fleet[SETTLED_AT] == 0 then fleet[SETTLED_AT] = math.min(now + SHORTEST_PAUSE, me[MISSING_UNTIL]) end
    tell('namesWanted', true)
  end

  local function takeNames()
    allEntries()
    for other, text in string.gmatch(report.knew, '(%S+)=(%S+)') do
      local entry, patience = entries[other], tonumber(text)
      if patience == LEFT and not (entry and entry[PATIENCE] == LEFT) then
        entry = entry or enrol(other, LEFT)
        entry[PATIENCE], entry[MISSING_UNTIL], changed[other], isNewVersion = LEFT, 0, entry, true
      elseif not entry and endOfPatience(patience) > now then
        miss(other, enrol(other, patience))
      end
    end
  end

  local function heedOldPods()
    local seenUntil = math.max(fleet[OLD_SEEN_UNTIL], now + (report.oldSeenFor or -now))
    local pauseUntil = math.max(fleet[OLD_PAUSE_UNTIL], now + (report.oldPauseFor or -now))
    if report.knew and seenUntil > now then pauseUntil = math.max(pauseUntil, endOfPatience(header.patience)) end
    if seenUntil > fleet[OLD_SEEN_UNTIL] or pauseUntil > fleet[OLD_PAUSE_UNTIL] then
      fleet[OLD_SEEN_UNTIL], fleet[OLD_PAUSE_UNTIL], isNewVersion = seenUntil, pauseUntil, true
      allEntries()
    end
  end

  local function dateValue(value, stamp)
    fleet[VALUE], fleet[VALUE_STAMP], isNewVersion = value, stamp, true
  end

  -- The newest value wins. One that has changed unannounced is an old pod's.
  local function settleValue()
    local stamp = math.max(nowUs, fleet[VALUE_STAMP] + 1)
    if fleet[VALUE] ~= (override or '') then dateValue(override or '', stamp) end
    if report.stamp and report.stamp > fleet[VALUE_STAMP] then dateValue(report.value, report.stamp) end
    if report.sets then dateValue(report.sets, math.max(stamp, fleet[VALUE_STAMP]) + 1) end
    isUrgent = isUrgent or report.sets ~= nil or fleet[VALUE] ~= (override or '')
  end

  local function introducedAt(joined)
    return math.floor(joined / 1000) + LONGEST_INTRODUCTION
  end

  -- This pod has read the roster up to `header.version`, so it knows all who had joined by then, but for itself.
  local function vouch()
    local known = math.min(header.version, fleet[LAST_JOINED])
    if me[JOINED] > fleet[LAST_KNOWN] then known = math.min(known, me[JOINED] - 1) end
    if now >= introducedAt(fleet[LAST_JOINED]) then known = fleet[LAST_JOINED] end
    if known <= fleet[LAST_KNOWN] then return false end
    fleet[LAST_KNOWN] = known
    return true
  end

  -- Gives the text of the roster, which pods remember.
  local function summarise()
    local names, pods, sweepAt = {}, 0, me[LISTED_UNTIL]
    local pausedUntil = math.max(fleet[SETTLED_AT], fleet[OLD_PAUSE_UNTIL])
    for other, entry in pairs(entries) do
      names[#names + 1] = other .. '=' .. digits(entry[PATIENCE])
      pausedUntil, sweepAt = math.max(pausedUntil, entry[MISSING_UNTIL]), math.min(sweepAt, entry[LISTED_UNTIL])
      if entry[PATIENCE] ~= LEFT then pods = pods + 1 end
    end
    fleet[PODS], fleet[SWEEP_AT], fleet[PAUSED_UNTIL] = pods, sweepAt, pausedUntil
    local begins = pausedUntil > now and pausedBefore <= now
    local endsSooner = pausedUntil < pausedBefore and pausedUntil <= now + SHORTEST_PAUSE and pausedBefore > now
    isNewVersion, isUrgent = isNewVersion or begins, isUrgent or begins or endsSooner
    return table.concat(names, ' ')
  end

  local function save()
    me[LISTED_UNTIL], changed[pod] = now + header.lifetime, nil
    local fields = entries and { '#names', summarise() } or {}
    if isNewVersion then fleet[VERSION] = math.max(nowUs, fleet[VERSION] + 1) end
    local keepUntil = math.max(me[LISTED_UNTIL], fleet[PAUSED_UNTIL])
    local mustExtend = keepUntil > fleet[KEPT_UNTIL]
    if mustExtend then fleet[KEPT_UNTIL] = keepUntil + EXPIRY_SLACK end

    signRoster('#', cmsgpack.pack(fleet), unpack(fields))
    for other, entry in pairs(changed) do call('HSET', rosterKey, other, cmsgpack.pack(entry)) end
    for other in pairs(dropped) do call('HDEL', rosterKey, other) end
    if mustExtend then call('PEXPIREAT', rosterKey, digits(fleet[KEPT_UNTIL])) end
    if fleet[VALUE] ~= (override or '') then
      override = fleet[VALUE] ~= '' and fleet[VALUE]
      if override then call('SET', KEYS[1], override) else call('DEL', KEYS[1]) end
    end
  end

  local function describe()
    local joiningFor = me[JOINED] > fleet[LAST_KNOWN] and introducedAt(me[JOINED]) - now or 0
    paused = fleet[PAUSED_UNTIL] > now or joiningFor > 0
    if fleet[PAUSED_UNTIL] > now then tell('pausedFor', fleet[PAUSED_UNTIL] - now) end
    if joiningFor > 0 then tell('joiningFor', joiningFor) end
    if fleet[VERSION] == header.version then return end
    tell('roster', {
      generation = digits(fleet[GENERATION]),
      version = digits(fleet[VERSION]),
      joined = digits(me[JOINED]),
      names = call('HGET', rosterKey, '#names'),
      vouchWanted = fleet[LAST_KNOWN] < fleet[LAST_JOINED] and me[JOINED] < fleet[LAST_JOINED],
      oldSeenFor = fleet[OLD_SEEN_UNTIL] - now,
      value = fleet[VALUE],
      stamp = digits(fleet[VALUE_STAMP]),
    })
  end

  local function takeReport()
    if me and me[LISTED_UNTIL] <= now then me = nil end
    local hasMetLoss, isTooLate = checkForLoss()
    if not fleet then beginGeneration() end
    if now >= fleet[SWEEP_AT] then allEntries() end

    if hasMetLoss then tell('loss', true) end
    if hasMetLoss and not isTooLate then
      beginPuttingBack()
    elseif not me or fleet[GENERATION] > header.version and me[JOINED] < fleet[GENERATION] then
      join()
    elseif report.knew then
      takeNames()
      if report.isBack then me[MISSING_UNTIL] = 0 end
    end
    -- Its lease has changed, and the others must remember how long to wait for it.
    if me[PATIENCE] ~= header.patience then
      allEntries()
      me[PATIENCE], isNewVersion, isUrgent = header.patience, true, true
    end
    if report.leaves then
      allEntries()
      me[PATIENCE], me[MISSING_UNTIL], isNewVersion = LEFT, 0, true
    end
    settleValue()
  end

  if not isSigned then takeReport() end
  heedOldPods()
  local hasVouched = not report.leaves and vouch()
  save()
  describe()

  if isUrgent then publish('changes') end
  if hasVouched and pauses then publish('changes', '@known=' .. digits(fleet[LAST_KNOWN])) end
  if not report.leaves then return end
  if fleet[PODS] == 0 then call('DEL', rosterKey) elseif pauses then publish('changes', '@left=' .. pod) end
end

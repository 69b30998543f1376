-- How to read what the pod asks. `messages.ts` describes it.

local request
do
  -- A pod that closes sends only its header.
  local text = ARGV[2] or '0 0 0 '
  local window, limit, lease, costs, ahead, repeated = string.match(text, '(%S+) (%S+) (%S+) (c?)(b?)(r?)')
  request = {
    window = window + 0, limit = limit + 0, lease = lease + 0,
    hasCosts = costs ~= '', booksAhead = ahead ~= '', isRepeated = repeated ~= '',
  }
end
local window, visitCount = request.window, #ARGV - 2

-- Gives the id of the first turn, the number of calls, the witness, the limit in force, and where the rest begins.
local function readHead(text)
  local firstId, count, witness, figure, restAt = string.match(text, '(%S+) (%S+) (%S+) (%S+) ()')
  local limit, overriding = tonumber(figure) or request.limit, overridingLimit()
  if limit < 0 then limit = math.huge end
  if overriding then limit = figure == '-' and overriding or math.min(limit, overriding) end
  return firstId + 0, count + 0, tonumber(witness), limit, restAt
end

-- To format a number takes about as long as to store it, so ten names share that work.
local decade, decadeName
local function nameOf(id)
  local lastDigit = id % 10
  local tens = (id - lastDigit) / 10
  if tens ~= decade then decade, decadeName = tens, string.format('%s:%d', pod, tens) end
  return decadeName .. string.char(48 + lastDigit)
end

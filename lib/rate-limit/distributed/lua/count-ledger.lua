-- Where every call counts for 1, ranks in the sorted set are all the bookkeeping. Pods of the first release share it.
local function countLedger()
  local ledger = { open = openStarts, add = addStart, put = addStart }

  function ledger.has(starts, name)
    return call('ZSCORE', starts.key, name)
  end

  function ledger.used(starts)
    return call('ZCOUNT', starts.key, '(' .. digits(expiredAt), '+inf')
  end

  function ledger.downTo(starts, most)
    flush(starts)
    local rank = digits(-most - 1)
    local time = call('ZRANGE', starts.key, rank, rank, 'WITHSCORES')[2]
    return time and time + window or 0
  end

  function ledger.drop(starts, names)
    call('ZREM', starts.key, unpack(names))
  end

  function ledger.save(starts)
    flush(starts)
    if starts.added == 0 then return end
    trimExpired(starts.key, starts.added)
    expireAfter(starts.key, starts.latest)
  end

  return ledger
end

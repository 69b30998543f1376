// The floor under our rate limit: the commands of its commonest exchange, with nothing around them. It is no limit, as it
// neither decodes nor checks what it reads, and it knows no timeout, order or fault.
import { setImmediate } from 'node:timers';
import { connect } from './connect.js';
import { RATE_WINDOW_MS, type Settings, type Work } from './contender.js';

const KEYS = ['override', 'pods', 'starts', 'lines'];
const SCRIPT = `
local call, format = redis.call, string.format
local window, rank, first, count = ARGV[1], ARGV[2], ARGV[3] + 0, ARGV[4] + 0
local clock = call('TIME')
local now = clock[1] * 1000000 + clock[2]
call('GET', KEYS[1])
call('HGET', KEYS[2], '#')
call('HGET', KEYS[2], 'pod')
call('HSET', KEYS[2], 'pod', ARGV[3])
call('PTTL', KEYS[4])
call('ZRANGE', KEYS[3], rank, rank, 'WITHSCORES')
call('ZRANGE', KEYS[3], '-1', '-1', 'WITHSCORES')
local members, score, name = {}, format('%d', now), format('~abcdefghijkl:%d', first)
for at = 1, count do members[2 * at - 1], members[2 * at] = score, name .. string.char(at) end
call('ZADD', KEYS[3], 'NX', unpack(members))
if count >= 4 or first % 8 == 0 then
  local expired = call('ZCOUNT', KEYS[3], '-inf', format('%d', now - window))
  if expired > 0 then call('ZREMRANGEBYRANK', KEYS[3], '0', format('%d', math.min(expired, 2 * count + 32) - 1)) end
end
call('PEXPIREAT', KEYS[3], format('%d', (now + window) / 1000 + 1))
return now`;

/** Like ours, it has one script under way, for all the calls of one turn of the event loop. */
export async function bareWindow(work: Work, settings: Settings): Promise<Work> {
  const { limit, window = RATE_WINDOW_MS } = settings;
  const redis = connect(settings);
  const sha = (await redis.script('LOAD', SCRIPT)) as string;
  let waiting: (() => void)[] = [];
  let isBusy = false;
  let nextId = 1;

  async function send(): Promise<void> {
    const batch = waiting;
    waiting = [];
    await redis.evalsha(sha, KEYS.length, ...KEYS, 1000 * window, batch.length - limit - 1, nextId, batch.length);
    nextId += batch.length;
    isBusy = false;
    for (const start of batch) start();
    if (waiting.length > 0) sendSoon();
  }

  function sendSoon(): void {
    if (isBusy) return;
    isBusy = true;
    setImmediate(() => void send());
  }

  return (argument) => {
    sendSoon();
    return new Promise<void>((start) => waiting.push(start)).then(() => work(argument));
  };
}

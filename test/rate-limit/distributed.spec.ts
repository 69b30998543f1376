import fc from 'fast-check';
import { DistributedRateLimit, RateLimitExceededException, StoreUnavailableException } from 'nestjs-resilient-methods';
import { withRedis } from '../combined/fleet.js';
import { guard, KINDS, sleep, statusesOf, times } from '../combined/guarded-method.js';
import { flush, logs, until } from '../support/app.js';

const HOUR = 3_600_000;
const fleet = withRedis();

/** An application that stands for a pod. By default its window outlasts the test. */
async function pod(options, { redis = fleet.redis.url, unavailableAfter = 10_000, kind = 'promise' } = {}) {
  const starts = [];
  const inputs = [];
  const work = async (input) => {
    starts.push(performance.now());
    inputs.push(input);
  };
  const limit = DistributedRateLimit({ identifier: fleet.identifier, window: HOUR, ...options });
  const subject = await guard([limit], work, { kind, redis, distributed: { unavailableAfter, lease: '1s' } });
  const events = subject.record();
  const count = (type) => events.filter((event) => event.type === type).length;
  return {
    ...subject,
    starts,
    inputs,
    count,
    setLimit: (size) => subject.registry.setRateLimit(fleet.identifier, size),
  };
}

const pods = (count, ...args) => Promise.all(times(count, () => pod(...args)));
const namesOf = async (errors) => (await Promise.all(errors)).map((error) => error?.name ?? 'admitted');
const [ADMITTED, FULL, UNAVAILABLE] = ['admitted', RateLimitExceededException.name, StoreUnavailableException.name];

async function startsInRedis() {
  const [key] = (await fleet.keys()).filter((name) => name.includes(':starts'));
  return key ? fleet.redis.command('ZCARD', key) : 0;
}

async function scriptsRun() {
  const statistics = await fleet.redis.command('INFO', 'commandstats');
  return [...statistics.matchAll(/cmdstat_eval\w*:calls=(\d+)/g)].reduce((sum, [, calls]) => sum + Number(calls), 0);
}

/** Keeps the event loop from running, as a long garbage collection or a frozen container would. */
function stall(ms) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}

describe('sharing', () => {
  it.each(KINDS)('gives all pods one window for a method that returns a %s', async (kind) => {
    const [first, second] = await pods(2, { limit: 2, policy: 'REJECT' }, { kind });
    await first.call();
    await second.call();
    const error = await first.errorOf();
    expect(error).toBeInstanceOf(RateLimitExceededException);
    expect(error.retryAfter).toBeGreaterThan(HOUR - 30_000);
    expect(error.retryAfter).toBeLessThanOrEqual(HOUR);
  });

  it('keeps keys apart, whatever is in them', async () => {
    const [first, second] = await pods(2, { limit: 1, policy: 'REJECT', key: (tenant) => tenant });
    const tenants = ['', 'a', 'a:b', '{a}', 'ü', 7];
    expect(await namesOf(tenants.map((tenant) => first.errorOf(tenant)))).toEqual(tenants.map(() => ADMITTED));
    expect(await namesOf(tenants.map((tenant) => second.errorOf(tenant)))).toEqual(tenants.map(() => FULL));
  });

  it('starts each waiter a window after the start `limit` places earlier', async () => {
    const { call, starts } = await pod({ limit: 2, window: 100, timeout: Infinity });
    const before = performance.now();
    await Promise.all(times(6, call));
    starts.forEach((at, index) => expect(at - before).toBeGreaterThanOrEqual(Math.floor(index / 2) * 100));
  });

  it("never has more than `limit` starts in a span of `window` on Redis's clock", async () => {
    const [limit, window] = [3, 20];
    const both = await pods(2, { limit, window, timeout: Infinity });
    const key = `resilience:v1:rate:{${fleet.identifier}}:starts`;
    const burst = fc.record({ from: fc.nat(1), size: fc.nat(6), pause: fc.nat(15), cancelled: fc.boolean() });
    let fullest = 0;

    const property = fc.asyncProperty(fc.array(burst, { minLength: 6, maxLength: 10 }), async (bursts) => {
      const calls = [];
      for (const { from, size, pause, cancelled } of bursts) {
        const caller = new AbortController();
        calls.push(...times(size, () => both[from].errorOf('call', caller.signal)));
        await sleep(pause);
        const entries = await fleet.redis.command('ZRANGE', key, 0, -1, 'WITHSCORES');
        const micros = entries.filter((_, index) => index % 2 === 1).map(Number);
        expect(micros.filter((at, index) => at - micros[index - limit] < window * 1000)).toEqual([]);
        fullest = Math.max(fullest, micros.length);
        if (cancelled) caller.abort('cancelled');
      }
      for (const error of await Promise.all(calls)) expect([undefined, 'cancelled']).toContain(error);
    });
    await fc.assert(property, { seed: 6, numRuns: 6, endOnFailure: true });
    expect(fullest).toBeGreaterThan(limit);
  });

  it('does not start in a burst the waiters whose turns passed during a stall', async () => {
    const { call, starts, count } = await pod({ limit: 1, window: 150, timeout: Infinity });
    const calls = times(4, call);
    await until(() => count('call.queued') >= 3);
    stall(600);
    const resumed = performance.now();
    const startedBefore = starts.length;
    await Promise.all(calls);
    expect(starts.at(-1) - resumed).toBeGreaterThanOrEqual((3 - startedBefore) * 150);
    expect(count('call.queued')).toBe(3);
  });

  it('costs at most one script a call, also for calls that wait or are refused', async () => {
    const { call, errorOf, start, count, snapshotOf } = await pod({ limit: 2, timeout: 1.5 * HOUR });
    await call();
    await snapshotOf('rate');
    const before = await scriptsRun();
    await call();
    times(2, start);
    await until(() => count('call.queued') === 2);
    expect(await errorOf()).toBeInstanceOf(RateLimitExceededException);
    expect((await scriptsRun()) - before).toBeLessThanOrEqual(4);
  });

  it('leaves nothing in Redis a window after the last start', async () => {
    const { call } = await pod({ limit: 1, window: 50, key: (tenant) => tenant });
    await Promise.all(['a', 'a', 'b'].map((tenant) => call(tenant)));
    await until(async () => (await fleet.keys()).every((key) => key.endsWith(':pods')));
  });

  it('takes a pod off the roster when it closes', async () => {
    const { app, call } = await pod({ limit: 1 });
    const rosters = async () => (await fleet.keys()).filter((key) => key.endsWith(':pods'));
    await call();
    expect(await rosters()).toHaveLength(1);
    await app.close();
    expect(await rosters()).toEqual([]);
  });
});

describe('a call that does not start uses up nothing', () => {
  it.each([
    ['rejected', { policy: 'REJECT' }],
    ['timeout', {}],
    ['queue-full', { timeout: Infinity, maxQueue: 0 }],
    ['rejected', { limit: 0 }],
  ])('when it is refused at once as %s by %j', async (reason, options) => {
    const { errorOf, starts } = await pod({ limit: 1, ...options });
    const errors = await Promise.all(times(5, errorOf));
    expect(starts).toHaveLength(options.limit ?? 1);
    expect(errors.at(-1)).toMatchObject({ name: FULL, reason });
    await until(async () => (await startsInRedis()) === starts.length);
  });

  it.each([
    ['its caller gives up', (_, caller) => caller.abort()],
    ['the application closes', (app) => app.close()],
  ])('when %s', async (_, end) => {
    const { app, call, errorOf, count, starts } = await pod({ limit: 1, timeout: Infinity });
    const caller = new AbortController();
    await call();
    const waiting = errorOf('waiter', caller.signal);
    await until(() => count('call.queued') === 1);
    expect(await startsInRedis()).toBe(2);
    await end(app, caller);
    expect(await waiting).toBeDefined();
    await until(async () => (await startsInRedis()) === 1);
    expect(starts).toHaveLength(1);
  });
});

describe('setRateLimit', () => {
  async function podsWithWaiters(options, each) {
    const both = await pods(2, { timeout: Infinity, ...options });
    const calls = both.flatMap(({ start }) => times(each, start));
    await until(() => both[0].count('call.queued') + both[1].count('call.queued') === 2 * each - options.limit);
    return { ...both[0], calls, started: () => both[0].starts.length + both[1].starts.length };
  }

  it('reaches every pod and key, outlives the pods, and ends with null', async () => {
    const options = { limit: 1, policy: 'REJECT', key: (tenant) => tenant };
    const [first, second] = await pods(2, options);
    await first.setLimit(2);
    await until(() => second.count('limit.changed') === 1);
    await Promise.all([first.app.close(), second.app.close()]);

    const { errorOf, setLimit, snapshotOf } = await pod(options);
    expect(await snapshotOf('rate')).toMatchObject({ limit: 2, distributed: true });
    expect(await namesOf(times(3, () => errorOf('a')))).toEqual([ADMITTED, ADMITTED, FULL]);
    await setLimit(null);
    expect(await namesOf(times(2, () => errorOf('b')))).toEqual([ADMITTED, FULL]);
  });

  it('admits the waiters of all pods when raised, and no more than it allows', async () => {
    const { setLimit, started } = await podsWithWaiters({ limit: 1 }, 4);
    await setLimit(6);
    await until(async () => started() >= 6 && (await startsInRedis()) === 8);
    expect(started()).toBe(6);
  });

  it("keeps a pod's waiters in order", async () => {
    const { start, count, setLimit, inputs } = await pod({ limit: 1, timeout: Infinity });
    times(6, start);
    await until(() => count('call.queued') === 5);
    await setLimit(4);
    await until(() => inputs.length >= 4);
    expect(inputs).toEqual([0, 1, 2, 3]);
  });

  it('moves the whole queue up when raised', async () => {
    // At the declared rate the last call would start after five minutes.
    const { setLimit, started } = await podsWithWaiters({ limit: 1, window: 500 }, 300);
    await setLimit(250);
    await until(() => started() === 600);
  });

  it('holds back waiters when lowered', async () => {
    const { setLimit, calls, started } = await podsWithWaiters({ limit: 2, timeout: 1.5 * HOUR }, 2);
    await setLimit(1);
    await until(() => statusesOf(calls).includes('rejected'));
    expect([started(), statusesOf(calls).sort()]).toEqual([2, ['fulfilled', 'fulfilled', 'pending', 'rejected']]);
  });

  it('starts no waiter at 0, and keeps them for when it is lifted', async () => {
    const { setLimit, started } = await podsWithWaiters({ limit: 1 }, 2);
    await setLimit(0);
    await until(async () => (await startsInRedis()) === 1);
    await setLimit(-1);
    await until(() => started() === 4);
  });
});

describe('while Redis is down', () => {
  const impatient = { unavailableAfter: 300 };

  async function podInOutage(options) {
    const subject = await pod(options, impatient);
    await until(async () => !(await subject.errorOf()));
    await fleet.redis.stop();
    await until(async () => (await subject.snapshotOf('rate')).partial);
    return subject;
  }

  it.each([
    ['reject', [UNAVAILABLE, UNAVAILABLE, UNAVAILABLE]],
    ['local', [ADMITTED, ADMITTED, FULL]],
    ['allow', [ADMITTED, ADMITTED, ADMITTED]],
  ])("onUnavailable '%s' decides", async (onUnavailable, expected) => {
    const { errorOf } = await podInOutage({ limit: 3, policy: 'REJECT', onUnavailable });
    expect(await namesOf(times(3, errorOf))).toEqual(expected);
  });

  it('a waiting call goes on when Redis is back, and each change is logged once', async () => {
    const { call, count, setLimit } = await podInOutage({ limit: 1, window: 100, timeout: '20s' });
    const waiting = call();
    await expect(setLimit(5)).rejects.toBeInstanceOf(StoreUnavailableException);
    await fleet.redis.start();
    await waiting;
    expect([count('store.down'), count('store.up')]).toEqual([1, 1]);
    expect(logs.error).toEqual([expect.stringContaining('Redis is unavailable')]);
  });

  it('`timeout` holds although Redis hangs, and the call uses up nothing when it wakes', async () => {
    const proxy = await fleet.proxy();
    const { errorOf, starts, snapshotOf } = await pod({ limit: 1, timeout: 100 }, { redis: proxy.url });
    await snapshotOf('rate');
    proxy.partition();
    expect(await errorOf()).toBeInstanceOf(StoreUnavailableException);
    proxy.heal();
    await snapshotOf('rate');
    await until(async () => (await startsInRedis()) === 0);
    expect(starts).toEqual([]);
  });

  it('`timeout` holds when a turn within it is granted too late', async () => {
    const proxy = await fleet.proxy();
    const { start, snapshotOf } = await pod({ limit: 1, timeout: HOUR + 300 }, { redis: proxy.url });
    await snapshotOf('rate');
    proxy.partition();
    const calls = times(2, start);
    await sleep(450);
    proxy.heal();
    await until(() => calls[1].status !== 'pending');
    expect(statusesOf(calls)).toEqual(['fulfilled', 'rejected']);
    await until(async () => (await startsInRedis()) === 1);
  });

  it("under 'local', calls that Redis had booked share the pod's window with new ones", async () => {
    const options = { limit: 1, timeout: 2.5 * HOUR, onUnavailable: 'local' };
    const { call, start, count, snapshotOf } = await pod(options, impatient);
    await call();
    start();
    await until(() => count('call.queued') >= 1);
    await fleet.redis.stop();
    await until(async () => (await snapshotOf('rate')).partial);
    const calls = times(2, start);
    await flush();
    expect(statusesOf(calls)).toEqual(['pending', 'rejected']);
  });

  it("under 'local', waiters go back to Redis when it returns, and can still be cancelled", async () => {
    const proxy = await fleet.proxy();
    const options = { limit: 1, timeout: Infinity, onUnavailable: 'local' };
    const { call, start, setLimit, inputs, snapshotOf } = await pod(options, { ...impatient, redis: proxy.url });
    const caller = new AbortController();
    proxy.partition();
    await call('first');
    const [cancelled] = [start('cancelled', caller.signal), start('second'), start('third')];
    caller.abort('enough');
    await flush();
    expect(cancelled.reason).toBe('enough');
    expect(await snapshotOf('rate')).toMatchObject({ waiting: 2 });
    proxy.heal();
    await until(async () => (await startsInRedis()) === 3);
    await until(() =>
      setLimit(2).then(
        () => true,
        () => false,
      ),
    );
    await until(() => inputs.length > 1);
    expect(inputs).toEqual(['first', 'second']);
  });

  it('starts made in the pod alone count for all pods once Redis is back', async () => {
    const proxy = await fleet.proxy();
    const options = { limit: 2, policy: 'REJECT', onUnavailable: 'local' };
    const cutOff = await pod(options, { ...impatient, redis: proxy.url });
    proxy.partition();
    await cutOff.call();
    await cutOff.call();
    proxy.heal();
    await until(async () => (await startsInRedis()) === 2);
    expect(await (await pod(options)).errorOf()).toBeInstanceOf(RateLimitExceededException);
  });
});

describe('after a fault', () => {
  it('a restarted Redis gets back the starts and the waiters that it lost', async () => {
    const [first, second] = await Promise.all([pod({ limit: 2, timeout: Infinity }), pod({ limit: 2, timeout: 0 })]);
    await Promise.all([first.call(), second.call()]);
    const waiter = first.start();
    await until(() => first.count('call.queued') === 1);
    await fleet.redis.restart();
    await until(async () => (await second.errorOf())?.name !== UNAVAILABLE);
    await until(async () => (await startsInRedis()) === 3);
    expect([first.starts.length, second.starts.length, waiter.status]).toEqual([1, 1, 'pending']);
  });

  it('a call whose reply was lost counts once', async () => {
    const proxy = await fleet.proxy();
    const { call, errorOf } = await pod({ limit: 3, policy: 'REJECT' }, { redis: proxy.url });
    await call();
    await Promise.all([proxy.dropNextReply(), call()]);
    expect(await namesOf(times(2, errorOf))).toEqual([ADMITTED, FULL]);
  });

  it('SCRIPT FLUSH loses nothing', async () => {
    const { call, errorOf } = await pod({ limit: 2, policy: 'REJECT' });
    await call();
    await fleet.redis.command('SCRIPT', 'FLUSH');
    expect(await namesOf(times(2, errorOf))).toEqual([ADMITTED, FULL]);
  });
});

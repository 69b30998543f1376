import { about, between, inFleet, outcomes, overload } from './fleet.js';

const costs = { cost: (call) => call.cost, actualCost: (answer) => answer?.cost };
const limit = (options) => ['DistributedRateLimit', { identifier: 'api', ...options }];
const story = (name, tell, options = {}) => it(name, () => inFleet(tell, options));
const started = (calls) => calls.filter(({ startedAt }) => startedAt !== undefined);

/** The most calls that started in any span of `window`, less the little that a start may lag. */
function fullest(calls, window) {
  const times = started(calls).map(({ startedAt }) => startedAt);
  return Math.max(...times.map((from) => times.filter((time) => time >= from && time < from + window - 15).length));
}

describe('order across pods', () => {
  it.each([
    ['alike', {}],
    ['with costs', costs],
  ])('is that of arrival, for calls %s', (_, options) =>
    inFleet(async (fleet) => {
      const pods = await fleet.pods(3, [limit({ limit: 1, window: 200, ...options })]);
      const calls = [];
      for (const from of [0, 0, 0, 0, 0, 0, 1, 2, 1, 0, 2, 1]) {
        calls.push(pods[from].call({ cost: 1 }));
        await fleet.clock.sleep(5);
      }
      await fleet.until(3000);
      expect(outcomes(calls)).toEqual(
        about(
          calls.map((_, index) => 200 * index),
          50,
        ),
      );
    }),
  );

  story("does not let one pod's cheap calls starve another's dear one", async (fleet) => {
    const [cheap, dear] = await fleet.pods(2, [limit({ limit: 10, ...costs })]);
    let call;
    for (let time = 0; time < 2500; time += 100) {
      await fleet.until(time);
      cheap.call({ cost: 1 });
      await fleet.clock.sleep(10);
      if (time === 500) call = dear.call({ cost: 10 });
    }
    expect(outcomes([call])).toEqual(about([1500]));
  });

  story("refuses on arrival a call that could not outwait another pod's backlog", async (fleet) => {
    const [busy, other] = await fleet.pods(2, [limit({ limit: 100, timeout: 4500 })]);
    busy.calls(500);
    await fleet.until(100);
    const call = other.call();
    await fleet.until(120);
    expect(call.error).toMatchObject({ reason: 'timeout', retryAfter: between(4890, 4920) });
  });

  story('leaves none of the quota unused when deep backlogs are mixed', async (fleet) => {
    const pods = await fleet.pods(3, [limit({ limit: 100, window: 500, timeout: Infinity })]);
    const calls = [];
    for (let round = 0; round < 60; round++) {
      calls.push(...fleet.random.pick(pods).calls(10));
      await fleet.clock.sleep(2);
    }
    await fleet.until(2700);
    expect([started(calls).length, fullest(calls, 500)]).toEqual([600, 100]);
  });
});

describe("another pod's correction", () => {
  it.each([
    ['lets a waiter move up within 250 ms', 2, between(300, 550)],
    ['holds it back', 10, between(1100, 1125)],
  ])('%s', (_, cost, expected) =>
    inFleet(async (fleet) => {
      const [one, other] = await fleet.pods(2, [limit({ limit: 10, ...costs })]);
      one.call({ cost: 4 });
      await fleet.until(100);
      const running = one.call({ cost: 6, lasts: true });
      await fleet.until(150);
      const waiter = other.call({ cost: 4 });
      await fleet.until(300);
      await running.end({ cost });
      await fleet.until(1500);
      expect(waiter.startedAt).toEqual(expected);
    }),
  );
});

describe('a cooldown', () => {
  it.each([
    ['by message', false],
    ['without messages', true],
  ])("holds back another pod's booked calls %s, which then start at the limit's pace", (_, losesMessages) =>
    inFleet(async (fleet) => {
      const [one, other] = await fleet.pods(2, [limit({ limit: 1, window: 400, cooldown: true })]);
      fleet.losesMessages = losesMessages;
      const failing = one.call({ lasts: true });
      await fleet.until(10);
      const waiters = other.calls(3);
      await fleet.until(100);
      await failing.end(overload(2000));
      await fleet.until(4000);
      expect(outcomes(waiters)).toEqual(about([2100, 2500, 2900]));
      for (const { events } of [one, other])
        expect(events.filter(({ type }) => type === 'limit.paused')).toHaveLength(1);
    }),
  );

  story('holds back a backlog that has no `timeout`, and keeps its order', async (fleet) => {
    const pod = await fleet.pod([limit({ limit: 1, window: 400, timeout: Infinity, cooldown: true })]);
    const [failing, ...waiters] = [pod.call({ lasts: true }), ...pod.calls(4)];
    await fleet.until(100);
    await failing.end(overload(2000));
    await fleet.until(4000);
    expect(outcomes(waiters)).toEqual(about([2100, 2500, 2900, 3300]));
  });

  it.each([
    ['reject', 'StoreUnavailableException'],
    ['local', between(4000, 4025)],
    ['allow', between(2500, 2525)],
  ])("follows onUnavailable '%s'", (onUnavailable, expected) =>
    inFleet(async (fleet) => {
      const pod = await fleet.pod([limit({ limit: 9, cooldown: true, onUnavailable })]);
      pod.call({ answer: overload(4000) });
      await fleet.until(100);
      fleet.server.stop();
      await fleet.until(2500);
      const call = pod.call();
      await fleet.until(8000);
      expect(outcomes([call])).toEqual([expected]);
    }),
  );
});

describe.each([
  ['FLUSHALL', (fleet) => fleet.flush()],
  ['an empty restart', (fleet) => fleet.restartEmpty()],
])('after %s', (_, lose) => {
  story('no more start than the limit allows, also in a pod that was idle', async (fleet) => {
    const [one, idle] = await fleet.pods(2, [limit({ limit: 5, window: '1 min' })]);
    const calls = one.calls(5);
    await fleet.until(100);
    await lose(fleet);
    calls.push(...idle.calls(5));
    await fleet.until(6000);
    expect(outcomes(calls)).toEqual(about([0, 0, 0, 0, 0, ...Array(5).fill('timeout')]));
  });

  story('costs count as corrected, from their own start', async (fleet) => {
    const [one, other] = await fleet.pods(2, [limit({ limit: 10, window: 4000, ...costs })]);
    one.call({ cost: 9, answer: { cost: 6 } });
    await fleet.until(100);
    await lose(fleet);
    await fleet.until(2000);
    const calls = [4, 1].map((cost) => other.call({ cost }));
    await fleet.until(5000);
    expect(outcomes(calls)).toEqual(about([2000, 4000]));
  });

  story('the newest limit set at run time holds, also for a pod that starts later', async (fleet) => {
    const methods = [limit({ limit: 5, window: '1 min', timeout: 0 })];
    const [one, other] = await fleet.pods(2, methods);
    await one.setLimit('api', 3);
    await other.setLimit('api', 2);
    await fleet.until(100);
    await lose(fleet);
    await fleet.until(6000);
    const late = await fleet.pod(methods);
    const calls = late.calls(3);
    await fleet.until(2000);
    expect(started(calls)).toHaveLength(2);
  });

  story('a cooldown goes on, also for a pod that never heard of it', async (fleet) => {
    const [one, other] = await fleet.pods(2, [limit({ limit: 10, cooldown: true })]);
    fleet.losesMessages = true;
    one.call({ answer: overload(4000) });
    await fleet.until(100);
    await lose(fleet);
    const call = other.call();
    await fleet.until(5000);
    expect(outcomes([call])).toEqual(about([4000]));
  });
});

it.each([
  ['starts', {}],
  ['starts', costs],
  ['costs', costs],
])('puts the starts back when Redis has evicted the key `%s` alone', (name, options) =>
  inFleet(async (fleet) => {
    const [one, other, idle] = await fleet.pods(3, [limit({ limit: 5, window: '1 min', ...options })]);
    const calls = [...one.calls(3, { cost: 1 }), ...other.calls(2, { cost: 1 })];
    await fleet.until(100);
    await fleet.evict(`resilience:v1:rate:{api}:${name}`);
    await fleet.until(3000);
    calls.push(idle.call({ cost: 1 }));
    await fleet.until(4000);
    expect(outcomes(calls)).toEqual(about([0, 0, 0, 0, 0, 'timeout']));
  }),
);

story('a restart costs few scripts for many keys, and another limit keeps its lease', async (fleet) => {
  const pod = await fleet.pod(
    {
      run: [limit({ limit: 1, window: '1h', timeout: 0, key: (call) => call.key })],
      hold: [['DistributedConcurrencyLimit', { identifier: 'jobs', limit: 1 }]],
    },
    { distributed: { lease: '2s' } },
  );
  const callAll = () => Array.from({ length: 1000 }, (_, key) => pod.call({ key }));
  pod.call({ method: 'hold', lasts: true });
  callAll();
  await fleet.until(100);
  const before = fleet.server.scriptsRun;
  await fleet.restartEmpty();
  await fleet.until(3000);
  expect(fleet.server.scriptsRun - before).toBeLessThan(60);
  const again = callAll();
  await fleet.until(3200);
  expect(new Set(outcomes(again))).toEqual(new Set(['rejected']));
  expect(pod.events.filter(({ type }) => type === 'lease.lost')).toEqual([]);
});

story('a call that has missed a turn of no wait is queued like any other, and does not blame Redis', async (fleet) => {
  const [slow, other] = await fleet.pods(2, [limit({ limit: 1, window: 200, timeout: 300, ...costs })]);
  // This call starts 80 ms after its turn, so the pod's own window holds the next one back.
  slow.call({ cost: 1 });
  await fleet.clock.sleep(0.1);
  await slow.stall(80);
  await fleet.until(210);
  const missed = slow.call({ cost: 1 });
  await fleet.until(220);
  const stall = slow.stall(220);
  await fleet.until(430);
  other.call({ cost: 1 });
  await stall;
  await fleet.until(1000);
  expect(outcomes([missed])).toEqual(['timeout']);
  expect(slow.events.filter(({ type }) => type === 'call.queued')).toHaveLength(1);
});

describe('a pod with a long queue', () => {
  it.each([
    ['closes', (pod) => pod.close(), 1000],
    ['dies', (pod) => pod.kill(), 1000],
    ['hangs', (pod) => pod.process.stall(), 1000],
  ])('holds up nobody when it %s', (_, end, expected) =>
    inFleet(async (fleet) => {
      const [busy, other] = await fleet.pods(2, [limit({ limit: 10, timeout: Infinity })]);
      busy.calls(1000);
      await fleet.until(100);
      const call = other.call();
      await fleet.until(150);
      await end(busy);
      await fleet.until(1500);
      expect(outcomes([call])).toEqual(about([expected]));
    }),
  );

  story('has its place again when it comes back', async (fleet) => {
    const [one, other] = await fleet.pods(2, [limit({ limit: 1, window: 3000, timeout: Infinity, ...costs })]);
    const calls = one.calls(2, { cost: 1 });
    await fleet.until(100);
    calls.push(other.call({ cost: 1 }));
    await one.stall(2000);
    await fleet.until(6500);
    expect(outcomes(calls)).toEqual(about([0, 3000, 6000]));
  });
});

describe('stacked limits', () => {
  story('a held turn that starts during a pause is told at once, and counts after its pod has died', async (fleet) => {
    const inner = ['RateLimit', { identifier: 'inner', limit: 1, window: 400 }];
    const methods = { run: [limit({ limit: 1, window: '1 min', timeout: 2000 }), inner], other: [inner] };
    const elder = await fleet.pod(methods);
    const stall = elder.stall(250);
    await fleet.flush();
    // It joins after the loss, and so keeps its turn when the elder notices that and pauses the limit.
    const newcomer = await fleet.pod(methods);
    newcomer.call({ method: 'other' });
    const held = newcomer.call();
    const late = elder.call();
    await stall;
    await fleet.until(420);
    newcomer.call();
    await fleet.until(450);
    expect(newcomer.events.map(({ type }) => type)).toContain('store.down');
    newcomer.kill();
    await fleet.until(5000);
    expect(outcomes([held, late])).toEqual(about([400, 'timeout']));
  });

  const stack = [
    limit({ identifier: 'each', limit: 1, window: 100, key: (call) => call.tenant }),
    limit({ identifier: 'all', limit: 10 }),
  ];

  async function withTheSecondFilled(fleet) {
    const pods = await fleet.pods(2, stack);
    for (let tenant = 0; tenant < 10; tenant++) pods[0].call({ tenant });
    await fleet.until(20);
    return pods;
  }

  story('hold for a tenant whose calls come from several pods', async (fleet) => {
    const calls = (await withTheSecondFilled(fleet)).flatMap((pod) => pod.calls(4, { tenant: 'busy' }));
    await fleet.until(2500);
    expect([started(calls).length, fullest(calls, 100)]).toEqual([8, 1]);
  });

  story('count the correction of a call that was estimated at 0', async (fleet) => {
    const [one, other] = await fleet.pods(2, [
      limit({ identifier: 'each', limit: 5, timeout: 0, key: () => 'tenant', ...costs }),
      limit({ identifier: 'all', limit: 10 }),
    ]);
    const running = one.call({ cost: 0, lasts: true });
    await fleet.until(100);
    await running.end({ cost: 5 });
    await fleet.until(200);
    const calls = [other.call({ cost: 1 }), one.call({ cost: 1 })];
    await fleet.until(300);
    expect(outcomes(calls)).toEqual(['rejected', 'rejected']);
  });

  story("give up a held turn that another pod's correction has left no room for", async (fleet) => {
    const [one, other] = await fleet.pods(2, [
      limit({ identifier: 'each', limit: 10, window: 3000, key: () => 'tenant', ...costs }),
      limit({ identifier: 'all', limit: 1, window: 500 }),
    ]);
    const running = one.call({ cost: 4, lasts: true });
    await fleet.until(20);
    const held = other.call({ cost: 4 });
    await fleet.until(100);
    await running.end({ cost: 9 });
    await fleet.until(3500);
    expect(outcomes([held])).toEqual(about([3000], 60));
  });

  story("count another pod's starts against a held turn when the limit is lowered", async (fleet) => {
    const [one, other] = await fleet.pods(2, [
      limit({ identifier: 'each', limit: 10, window: 3000, key: () => 'tenant' }),
      limit({ identifier: 'all', limit: 1, window: 500 }),
    ]);
    one.call();
    await fleet.until(20);
    const held = other.call();
    await fleet.until(100);
    await one.setLimit('each', 1);
    await fleet.until(3500);
    expect(outcomes([held])).toEqual(about([3000], 60));
  });

  story("free a dead pod's held turn within a second and a window", async (fleet) => {
    const [dead, other] = await withTheSecondFilled(fleet);
    dead.call({ tenant: 'busy' });
    await fleet.until(100);
    dead.kill();
    const call = other.call({ tenant: 'busy' });
    await fleet.until(1500);
    expect(outcomes([call])).toEqual(about([1000]));
  });

  describe.each([
    ['alike', {}],
    ['with costs', costs],
  ])('%s', (_, options) => {
    story('count a held turn that a pod started just as it died', async (fleet) => {
      const [dying, other] = await fleet.pods(2, [
        limit({ identifier: 'each', limit: 2, window: 3000, key: (call) => call.tenant, ...options }),
        ['RateLimit', { limit: 1, window: 500 }],
      ]);
      dying.call({ tenant: 'quiet', cost: 1 });
      const calls = [dying.call({ tenant: 'busy', cost: 1, onStart: () => dying.kill() })];
      await fleet.until(1500);
      calls.push(...other.calls(2, { tenant: 'busy', cost: 1 }));
      await fleet.until(5500);
      expect(outcomes(calls.slice(0, 2))).toEqual(about([500, 1500]));
      expect([started(calls).length, fullest(calls, 3000)]).toEqual([3, 2]);
    });
  });

  story('do not start a call on a turn that Redis was never told to keep', async (fleet) => {
    const [cutOff, other] = await fleet.pods(2, [
      limit({ identifier: 'each', limit: 1, window: 300, key: (call) => call.tenant }),
      ['RateLimit', { limit: 1, window: 500 }],
    ]);
    cutOff.call({ tenant: 'quiet' });
    const calls = [cutOff.call({ tenant: 'busy' })];
    await fleet.until(5);
    cutOff.route.stall();
    await fleet.until(400);
    calls.push(other.call({ tenant: 'busy' }));
    await fleet.until(600);
    cutOff.route.resume();
    await fleet.until(2000);
    expect([started(calls).length, fullest(calls, 300)]).toEqual([2, 1]);
  });

  story('do not start a call on a turn that lapsed while its pod stalled', async (fleet) => {
    const [stalled, other] = await withTheSecondFilled(fleet);
    const calls = [stalled.call({ tenant: 'busy' })];
    await fleet.until(100);
    const stall = stalled.stall(1430);
    await fleet.until(1500);
    calls.push(other.call({ tenant: 'busy' }));
    await stall;
    await fleet.until(2000);
    expect(outcomes(calls)).toEqual(about([1600, 1500]));
  });
});

story(
  'a pod of the first release shares the limit, and its backlog starves nobody',
  async (fleet) => {
    const methods = [limit({ limit: 10 })];
    const pods = [await fleet.pod(methods, { firstRelease: true }), await fleet.pod(methods)];
    const calls = [[], []];
    for (let round = 0; round < 5; round++) {
      for (const [index, pod] of pods.entries()) {
        calls[index].push(...pod.calls(5));
        await fleet.clock.sleep(5);
      }
    }
    await fleet.until(4200);
    for (const own of calls) expect(outcomes(own)).toEqual(about(own.map((_, at) => 1000 * Math.floor(at / 5))));
  },
  { withFirstRelease: true },
);

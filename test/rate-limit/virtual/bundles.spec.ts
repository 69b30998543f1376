// Calls with costs that start together are one turn in Redis. Each must still count for its own cost alone.
import { about, inFleet, outcomes } from './fleet.js';

const WINDOW = 10_000;
const options = { identifier: 'api', limit: 100, window: WINDOW, timeout: 1000 };
const methods = [
  ['DistributedRateLimit', { ...options, cost: (call) => call.cost, actualCost: (answer) => answer?.cost }],
];

/** Runs `story` with a pod that has made three calls in one tick, whose request is on its way. */
function afterBurst(story) {
  return inFleet(async (fleet) => {
    const [pod, other] = await fleet.pods(2, methods);
    const calls = [10, 20, 30].map((cost) => pod.call({ cost, lasts: true }));
    await fleet.clock.sleep(0.1);

    /** Asks the other pod, which knows only what Redis has. */
    async function expectRoomFor(cost) {
      const [tooDear, fitting] = [other.call({ cost: cost + 1 }), other.call({ cost })];
      await fleet.clock.sleep(50);
      expect(outcomes([tooDear, fitting])).toEqual(['timeout', expect.any(Number)]);
    }
    await story({ fleet, pod, calls, expectRoomFor });
  });
}

const turnsInRedis = (fleet) =>
  fleet.server.tamper(() => fleet.server.answer(['zcard', 'resilience:v1:rate:{api}:starts'], undefined));

it('writes one turn with their sum', () =>
  afterBurst(async ({ fleet, calls, expectRoomFor }) => {
    await fleet.until(100);
    expect(outcomes(calls)).toEqual(about([0, 0, 0]));
    expect(await turnsInRedis(fleet)).toBe(1);
    await expectRoomFor(40);
  }));

it('corrects each by itself, up and down, at once or later', () =>
  afterBurst(async ({ fleet, calls, expectRoomFor }) => {
    await fleet.until(100);
    await Promise.all([calls[0].end({ cost: 1 }), calls[2].end({ cost: 35 })]);
    await fleet.until(200);
    await calls[1].end({ cost: 0 });
    await fleet.until(300);
    await expectRoomFor(64);
  }));

it.each([
  [[0], 50],
  [[1], 60],
  [[0, 2], 80],
])('takes out those that left before the answer: %j', (leaving, room) =>
  afterBurst(async ({ fleet, calls, expectRoomFor }) => {
    await Promise.all(leaving.map((index) => calls[index].abort()));
    await fleet.until(100);
    expect(outcomes(calls)).toEqual(about(calls.map((_, index) => (leaving.includes(index) ? 'aborted' : 0))));
    expect(await turnsInRedis(fleet)).toBe(1);
    await expectRoomFor(room);
  }),
);

it('counts nothing for calls that were refused after a stall', () =>
  afterBurst(async ({ fleet, pod, calls, expectRoomFor }) => {
    await pod.stall(3000, false);
    await fleet.until(3100);
    expect(calls.filter(({ error }) => error)).toHaveLength(3);
    pod.call({ cost: 5 });
    await fleet.until(3200);
    await expectRoomFor(95);
  }));

it.each([
  ['FLUSHALL', (fleet) => fleet.flush()],
  ['an empty restart', (fleet) => fleet.restartEmpty()],
  ['an eviction', (fleet) => fleet.evict('resilience:v1:rate:{api}:costs')],
])('puts them back as corrected after %s, and goes on correcting them', (_, lose) =>
  afterBurst(async ({ fleet, calls, expectRoomFor }) => {
    await fleet.until(100);
    await calls[1].end({ cost: 2 });
    await fleet.until(200);
    await lose(fleet);
    await fleet.until(4000);
    await calls[2].end({ cost: 3 });
    await fleet.until(4100);
    await expectRoomFor(85);
  }),
);

it('lets them leave the window together, whenever they were corrected', () =>
  afterBurst(async ({ fleet, pod, calls }) => {
    await fleet.until(WINDOW / 2);
    await calls[0].end({ cost: 50 });
    await fleet.until(WINDOW - 500);
    const next = pod.call({ cost: 100 });
    await fleet.until(WINDOW + 500);
    expect(outcomes([next])).toEqual(about([WINDOW]));
  }));

import { Redis } from 'ioredis';
import { startLimitedApp } from '../redis/limited-app.js';
import { until } from '../support/app.js';
import { expectHandOver, expectToExitAfterClosing, LEASE, startFleet, STATE_KEY, untilCounted } from './fleet.js';
import { keysIn, newCluster, newSentinel } from './servers.js';

describe('a Sentinel failover', () => {
  it('keeps the holder, and goes on at the new master long before a lease is over', async () => {
    const sentinel = await newSentinel();
    const options = { limit: 2, lease: '1h' };
    const [one, other] = await startFleet(sentinel, options, options);
    const holder = await one.hold();

    await sentinel.failover();
    const [next, last] = [other.execute(), other.execute()];

    const { token } = await next.when('started');
    expect(token).toBeGreaterThan(holder.saw('started').token);
    await untilCounted(one, 2, 1);
    await expectHandOver(holder, last);
    expect(holder.saw('aborted')).toBeUndefined();
    expect(await keysIn(await sentinel.master())).toContain(STATE_KEY);
    await expectToExitAfterClosing(other);
  });

  it('leaves a master that was replaced while it still runs', async () => {
    const { options, master } = await newSentinel();
    const { acquire, events, snapshot } = await startLimitedApp(options);
    const permit = await acquire();
    const replaced = await master();

    const sentinel = new Redis(options.sentinels[0]);
    // Refused while Sentinel's view of the replica is stale.
    const failOver = () => sentinel.call('SENTINEL', 'FAILOVER', options.name).catch(() => false);
    await until(failOver).finally(() => sentinel.disconnect());

    await until(() => events.some(({ type }) => type === 'store.down'));
    expect(await replaced.command('INFO', 'replication')).toContain('role:master');
    await until(async () => (await snapshot()).active === 1);
    expect(permit.signal.aborted).toBe(false);
  });
});

describe('a Cluster', () => {
  let cluster;
  beforeAll(async () => (cluster = await newCluster()));

  async function ownerOf(identifier) {
    const keys = await Promise.all(cluster.servers.map(keysIn));
    return cluster.servers[keys.findIndex((names) => names.some((name) => name.includes(`{${identifier}}`)))];
  }

  it('keeps holders and the order of waiters when the slot of the limit moves', async () => {
    const [one, other] = await startFleet(cluster, {}, {});
    const calls = [await one.hold(), await other.enqueue(), await one.enqueue()];
    const firstOwner = await ownerOf('jobs');

    await cluster.moveSlotOf(STATE_KEY);
    calls.push(await other.enqueue());

    expect(await ownerOf('jobs')).not.toBe(firstOwner);
    for (const index of [0, 1, 2]) await expectHandOver(calls[index], calls[index + 1]);
    expect(calls.filter((call) => call.saw('aborted'))).toEqual([]);
    expect([...one.lines(), ...other.lines()]).toEqual([]);
    await expectToExitAfterClosing(one);
  });

  it('grants nothing for one lease after the node of the limit has restarted empty', async () => {
    const options = { identifier: 'restarted', limit: 2, lease: LEASE };
    const [one, other] = await startFleet(cluster, options, options);
    const holder = await one.hold();
    const node = await ownerOf('restarted');

    // The holder cannot be put back, so only the other pod's restraint protects it.
    one.pause();
    await node.restart();
    await until(async () => String(await node.command('CLUSTER', 'INFO')).includes('cluster_state:ok'));
    const next = other.execute();
    await until(() => other.eventsOf('store.down').length > 0);
    one.resume();

    const { at } = await next.when('started');
    expect(other.lines()).toEqual([expect.stringContaining('restarted'), 'Redis is available again.']);
    expect(at).toBeGreaterThan(other.eventsOf('store.up')[0].at);
    expect(at).toBeGreaterThan((await holder.when('aborted')).at);
  });

  it('notices a quick restart of that node after a long silence, though its uptime is rounded up', async () => {
    const [pod] = await startFleet(cluster, { identifier: 'rounded', lease: LEASE });
    await until(() => Date.now() % 1000 >= 300 && Date.now() % 1000 < 400);
    const second = Math.floor(Date.now() / 1000);
    await pod.hold();
    pod.pause();
    const node = await ownerOf('rounded');

    await node.restart();
    await until(async () => String(await node.command('CLUSTER', 'INFO')).includes('cluster_state:ok'));
    await until(() => Date.now() > 1000 * (second + 3) && Date.now() % 1000 < 50);
    pod.resume();

    await until(() => pod.eventsOf('store.up').length > 0);
    expect(pod.lines()).toEqual([expect.stringContaining('restarted'), 'Redis is available again.']);
  });
});

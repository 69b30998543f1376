import { finite } from '../../core/limits/limit.js';
import { keySuffix } from '../../redis/key-names.js';
import { FORECAST_DEPTH, GRACE, type RateWaiter } from '../line.js';
import type { WindowGate } from '../local/window-gate.js';
import type { BookingLimit } from './booking-limit.js';
import { type Details, ENDLESS, microseconds, type VisitReply, type VisitRequest } from './messages.js';
import { type Batch, type News, NO_NEWS } from './news.js';
import type { Waiters } from './waiters.js';

const MOST_NEWCOMERS = 128;

/** One key's part of an exchange. Its size is bounded, however many calls wait. */
export class Visit {
  readonly batch: Batch;
  /** The calls that it asks about, in order: the first unbooked ones, and then the first newcomers. */
  readonly asked: RateWaiter[] = [];
  /** What they cost together. */
  readonly cost: number;
  /** The id of the first one's turn. The others follow on. */
  readonly firstId: number;
  /** The cost of the held turns that it reserves. */
  readonly held: number;
  private readonly hasMoreNews: boolean;
  /** The unbooked calls that it only gives the sum of. */
  private readonly unnamed: { cost: number; arrivedAt: number } | undefined;

  constructor(
    private readonly limit: BookingLimit,
    private readonly own: WindowGate,
    private readonly waiters: Waiters,
    private readonly news: News,
    heldBefore: number,
  ) {
    this.batch = news.take();
    this.hasMoreNews = !news.isEmpty;
    // A held turn that has started stays reserved until Redis has been told of that start.
    this.held = this.hasMoreNews ? Math.max(own.held, heldBefore) : own.held;

    const { unbooked, unasked } = waiters;
    const namedCost = this.ask(unbooked.first, FORECAST_DEPTH);
    const unnamedCost = unbooked.cost - namedCost;
    this.cost = namedCost + this.ask(unasked.first, MOST_NEWCOMERS);
    if (unnamedCost > 0 && unbooked.last) this.unnamed = { cost: unnamedCost, arrivedAt: unbooked.last.arrivedAt };
    this.firstId = limit.takeIds(this.asked.length);
  }

  /** In turns. */
  get work(): number {
    return this.batch.drops.length + this.batch.puts.length + this.asked.length;
  }

  /** Whether it has left a summary of this pod in Redis. */
  leavesSummary({ startsNow, verdicts }: VisitReply): boolean {
    if (this.held > 0 || this.unnamed || startsNow + verdicts.length < this.asked.length) return true;
    return verdicts.some(({ outcome }) => outcome === 'waits');
  }

  /** For each sending, as ages and patience go by the clock. */
  request(time: number): VisitRequest {
    const { declared } = this.own;
    let times = '';
    for (const waiter of this.asked) {
      times += `${microseconds(time - waiter.arrivedAt)} ${this.patienceOf(waiter, time)} `;
    }
    return {
      firstId: this.firstId,
      count: this.asked.length,
      witness: this.news.witnessAt(time),
      limit: declared === undefined ? undefined : finite(declared),
      times,
      details: this.hasDetails ? this.details(time) : undefined,
    };
  }

  private get hasDetails(): boolean {
    const hasWaiters = this.waiters.bookings.length > 0 || this.unnamed !== undefined;
    return this.batch !== NO_NEWS || this.held > 0 || hasWaiters || this.limit.hasCosts;
  }

  private details(time: number): Details {
    const { own, asked, unnamed } = this;
    const { hasCosts, hasHolders } = this.limit;
    const { bookings } = this.waiters;
    const { drops, hasPause } = this.batch;
    const puts: number[] = [];
    for (const start of this.batch.puts) puts.push(start.id, microseconds(time - start.time), start.cost);
    const pausedFor = hasPause ? own.pausedFor : 0;
    // A call that will hold its turn, or wait for the pod's own window, needs one of its own.
    const mayBundle = hasCosts && asked.length > 1 && !hasHolders && own.hasRoomNow(this.cost, time);
    return {
      drops: drops.length > 0 ? drops : undefined,
      puts: puts.length > 0 ? puts : undefined,
      pause: pausedFor > 0 ? { duration: microseconds(pausedFor), key: keySuffix(own.key) } : undefined,
      hasMoreNews: this.hasMoreNews || undefined,
      held: this.held || undefined,
      bookings: bookings.length || undefined,
      bookedUntil: bookings.at(-1)?.clock,
      cost: hasCosts ? this.cost : undefined,
      costs: hasCosts ? asked.map(({ terms }) => terms.cost) : undefined,
      mayBundle: mayBundle || undefined,
      unnamed: unnamed && { after: FORECAST_DEPTH, cost: unnamed.cost, age: microseconds(time - unnamed.arrivedAt) },
    };
  }

  /** Gives what the calls cost that it has added. */
  private ask(first: RateWaiter | undefined, most: number): number {
    let cost = 0;
    for (let waiter = first, count = 0; waiter && count < most; waiter = waiter.next, count++) {
      this.asked.push(waiter);
      cost += waiter.terms.cost;
    }
    return cost;
  }

  private patienceOf(waiter: RateWaiter, time: number): number {
    const { timeout, holder } = waiter.terms;
    if (timeout === 0 || this.limit.stopping) return 0;
    if (timeout === Infinity || this.waiters.unbooked.has(waiter)) return ENDLESS;
    return microseconds(Math.min(timeout - (holder?.spent ?? 0), this.own.deadlineOf(waiter) + GRACE - time));
  }
}

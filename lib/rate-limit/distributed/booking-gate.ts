import type { Cancellation } from '../../core/call/cancellation.js';
import type { PolicyKey } from '../../core/errors/errors.js';
import type { WaitingRoom } from '../../core/limits/wait-queue.js';
import { Alarm, now } from '../../core/time/clock.js';
import type { RedisFault } from '../../redis/redis-errors.js';
import { GRACE, RateWaiter } from '../line.js';
import { WindowGate } from '../local/window-gate.js';
import type { RateGate, RateTerms, Turn } from '../rate-gate.js';
import { Admissions } from './admissions.js';
import type { BookingLimit } from './booking-limit.js';
import { verdictOn, type VisitReply } from './messages.js';
import { News } from './news.js';
import { Visit } from './visit.js';
import { Waiters } from './waiters.js';

/** Who takes a gate's visits to Redis. */
export interface Courier {
  /** Has the gate in one of the next exchanges. */
  sendSoon(gate: BookingGate): void;
  /** Has the gate in an exchange at intervals, or no longer. */
  poll(gate: BookingGate, isWanted: boolean): void;
  /** Has the other pods put back what they know too. */
  suspectLoss(): void;
}

/** How a reply came. */
export interface Delivery {
  /** Whether it was so long on its way that its turns may have passed. */
  readonly isStale: boolean;
  /** False while this pod is granted nothing. The gate is reviewed when that ends. */
  readonly isServing: boolean;
  readonly outOfMemory: RedisFault | undefined;
}

/** After a change: give the bookings back, or also have each waiter's turn set against its `timeout` again. */
type Replanning = 'unbook' | 'askAgain';

/** One key of a distributed rate limit. It takes what happens to the key, and says when Redis must be visited. */
export class BookingGate implements RateGate, WaitingRoom<RateWaiter> {
  /** This pod's own starts. They are put back after a loss, keep its calls from bunching, and decide under `'local'`. */
  private readonly own: WindowGate;
  private readonly news: News;
  private readonly waiters: Waiters;
  private readonly admissions: Admissions;
  private alarm: Alarm | undefined;
  private underWay: Visit | undefined;
  /** To be done again after the visit that is under way, whose verdicts are from before the change. */
  private redo: Replanning | undefined;
  /** The visit that wrote this pod's summary, while Redis has one. */
  private summary: Pick<Visit, 'held'> | undefined;
  /** When Redis expects the first unbooked call to have its turn. */
  private turnExpectedAt = Infinity;
  /** Most calls are answered at once and need no timer. The first deadline among those that have none. */
  private setTimersAt = Infinity;
  /** The end of the latest cooldown heard of, on Redis's clock. */
  private cooldownUntil = 0;

  constructor(
    private readonly limit: BookingLimit & Courier,
    readonly key: PolicyKey | undefined,
  ) {
    this.own = new WindowGate(limit, key);
    this.news = new News(limit);
    this.waiters = new Waiters(this.news);
    this.admissions = new Admissions(limit, this.own, this.waiters, this.news);
  }

  get waiting(): number {
    return this.waiters.size + this.own.waiting;
  }

  get pausedFor(): number {
    return this.own.pausedFor;
  }

  get used(): number {
    return this.own.used;
  }

  get heldFor(): number {
    return this.own.heldFor;
  }

  /** Whether Redis has answered to all that it had to be told. */
  get hasToldAll(): boolean {
    return this.news.isEmpty && !this.underWay;
  }

  /** Whether a visit would show that this key has been evicted. */
  get hasWitness(): boolean {
    return this.news.witnessAt(now()) !== undefined;
  }

  get isIdle(): boolean {
    // A held turn that costs nothing leaves no mark on the pod's own window.
    const owesVisit = this.summary !== undefined || (this.admissions.heldTurns?.reserveAt ?? Infinity) < Infinity;
    return this.waiters.size === 0 && this.hasToldAll && !owesVisit && this.own.isIdle;
  }

  enter(terms: RateTerms, cancellation: Cancellation | undefined): Promise<Turn> {
    const { own, waiters, admissions } = this;
    const { outage } = this.limit;
    const sizeBefore = own.size;
    own.declare(terms.limit);
    if (own.size !== sizeBefore) this.resized(sizeBefore, 'unbook');

    const waiter = new RateWaiter(this, terms, cancellation);
    const admission = waiter.waitIn(waiters.unasked);
    waiter.heldBefore = own.heldFor;
    waiter.rememberContext();
    const patienceEndsAt = admissions.patienceEnd(waiter);
    const isMostUrgent = patienceEndsAt < this.setTimersAt;
    if (isMostUrgent) this.setTimersAt = patienceEndsAt;
    const isSureToWait = waiters.queued > 0 && terms.cost > 0;
    if (outage) admissions.decideWithoutRedis(waiter, outage, this.waiting > terms.maxQueue);
    else if (isSureToWait && waiters.queued >= terms.maxQueue) admissions.refuseIfBarred(waiter);
    this.limit.sendSoon(this);
    if (outage || isMostUrgent) this.advance();
    return admission;
  }

  keeps(turn: Turn): boolean {
    return this.own.keeps(turn) && (turn.cost === 0 || (this.admissions.heldTurns?.stands(turn, now()) ?? true));
  }

  start(turn: Turn): void {
    const { heldTurns } = this.admissions;
    const isKnown = heldTurns?.start(turn, now());
    this.own.start(turn);
    // Visits go on in a pause, and the one that ends a turn's reservation must tell of its start.
    if (this.limit.outage && !heldTurns?.has(turn)) this.news.miss('unnamed');
    else if (!isKnown && this.own.starts.has(turn)) this.news.put(turn);
    this.advance();
  }

  giveBack(turn: Turn): void {
    this.admissions.heldTurns?.remove(turn);
    this.own.giveBack(turn);
    this.changed();
  }

  correct(turn: Turn, cost: number): void {
    const estimate = turn.cost;
    this.own.correct(turn, cost);
    if (turn.id === 0 || !this.own.starts.has(turn)) return;
    if (turn.bundle) turn.bundle.cost += cost - estimate;
    this.news.put(turn);
    if (this.waiters.booked.size > 0) this.advance();
    else this.limit.sendSoon(this);
  }

  pause(duration: number): void {
    if (duration <= this.pausedFor) return;
    this.news.hasPause = true;
    this.beginPause(duration);
  }

  /** Another pod's cooldown, which ends at `until` on Redis's clock. */
  hearOfPause(until: number, duration: number): void {
    if (until <= this.cooldownUntil) return;
    this.cooldownUntil = until;
    if (duration > this.pausedFor) this.beginPause(duration);
  }

  /** The limit's size has changed, Redis has gone or come back, or shutdown has come. */
  review(): void {
    const { own, waiters, admissions } = this;
    const { outage, stopping } = this.limit;
    const sizeBefore = own.size;
    own.review();
    const mayBeTooLate = own.size < sizeBefore || sizeBefore === 0;
    if (own.size !== sizeBefore) this.resized(sizeBefore, mayBeTooLate ? 'askAgain' : 'unbook');
    if (outage) admissions.decideAllWithoutRedis(outage);
    else this.returnToRedis();
    if (stopping) for (const waiter of waiters.all()) if (waiter.hasQueued) admissions.refuse(waiter, 'shutdown');
    admissions.closeRanks();
    if (waiters.size > 0 || this.summary) this.limit.sendSoon(this);
    this.advance();
  }

  dataLost(): void {
    this.admissions.heldTurns?.lapse(now());
    this.cooldownUntil = 0;
    this.news.hasPause = this.pausedFor > 0;
    this.news.miss('all');
    this.news.catchUp(this.own.starts);
    this.replan('unbook');
    this.changed();
  }

  timedOut(waiter: RateWaiter): void {
    this.admissions.timedOut(waiter);
    if (!waiter.queue) this.left();
  }

  left(): void {
    this.admissions.closeRanks();
    this.changed();
  }

  /** `lease` is for how long the summary that it leaves will hold. */
  beginVisit(lease: number): Visit {
    const { waiters, own } = this;
    this.admissions.heldTurns?.reserve(now(), lease);
    if (waiters.costless.size > 0 && this.pausedFor === 0)
      for (const each of waiters.costless) waiters.unasked.push(each);
    this.turnExpectedAt = Infinity;
    this.news.noteTold(own.starts.latest);
    this.underWay = new Visit(this.limit, own, waiters, this.news, this.summary?.held ?? 0);
    return this.underWay;
  }

  answered(visit: Visit, reply: VisitReply, { isStale, isServing, outOfMemory }: Delivery): void {
    const { waiters, admissions, redo } = this;
    this.underWay = this.redo = undefined;
    this.summary = visit.leavesSummary(reply) ? { held: visit.held } : undefined;
    admissions.heldTurns?.renew(now());
    if (reply.isOverdrawn) admissions.heldTurns?.lapse(now());
    if (reply.isBundled) admissions.startBundle(visit, isStale);
    else admissions.applyVerdicts(visit, reply, isStale);
    if (redo) this.replan(redo);
    if (reply.lacksWitness && this.hasWitness) {
      this.limit.suspectLoss();
      this.dataLost();
    }
    this.news.noteTold(this.own.starts.latest);
    this.learnOfPause(visit, reply);
    if (outOfMemory) admissions.decideAllWithoutRedis(outOfMemory);
    else if (!this.limit.outage) this.returnToRedis();

    const next = waiters.unbooked.first;
    const forecast = next && verdictOn(visit.asked.indexOf(next), reply);
    if (forecast?.outcome === 'waits') this.turnExpectedAt = now() + forecast.wait;
    const hasQuestions = waiters.unasked.size > 0 || (next !== undefined && forecast?.outcome !== 'waits');
    const isSummaryStale = this.summary && waiters.size === waiters.booked.size && this.own.held === 0;
    if (isSummaryStale || (isServing && hasQuestions)) this.limit.sendSoon(this);
    this.advance();
  }

  refused(visit: Visit, fault: RedisFault): void {
    this.underWay = this.redo = this.summary = undefined;
    this.admissions.decideAllWithoutRedis(fault);
    this.news.putOff(visit.batch);
    this.advance();
  }

  private changed(): void {
    this.limit.sendSoon(this);
    this.advance();
  }

  /** Starts the calls whose turns are due, and arranges for what comes next. */
  private advance(): void {
    const { waiters, own, limit } = this;
    const time = now();
    const startAt = Math.min(this.admissions.startThoseDue(time), this.setTimers(time));
    const visitAt = Math.min(
      waiters.unbooked.size > 0 ? this.turnExpectedAt : Infinity,
      waiters.costless.size > 0 && own.size > 0 ? time + this.pausedFor : Infinity,
      this.admissions.heldTurns?.reserveAt ?? Infinity,
    );
    if (visitAt <= time || !this.news.isEmpty) limit.sendSoon(this);
    const next = visitAt > time ? Math.min(startAt, visitAt) : startAt;
    if (next === Infinity) this.alarm?.clear();
    else (this.alarm ??= new Alarm(this.advance.bind(this), { keepsProcessAlive: true })).ringBy(next);
    // Without channels, only a visit tells a booked call of a cooldown.
    limit.poll(this, waiters.needVisits || own.held > 0 || (waiters.booked.size > 0 && limit.cooldown !== undefined));
    if (waiters.size === 0) limit.idle(this.key);
  }

  /** Gives the time at which to look again. */
  private setTimers(time: number): number {
    const { unasked } = this.waiters;
    if (unasked.size > 0 && time < this.setTimersAt) return this.setTimersAt;
    for (let waiter = unasked.first; waiter && this.setTimersAt < Infinity; waiter = waiter.next) {
      this.admissions.setTimer(waiter);
    }
    return (this.setTimersAt = Infinity);
  }

  /** Only Redis can tell whether the turns that are held fit under a lower limit. */
  private resized(sizeBefore: number, how: Replanning): void {
    if (this.own.size < sizeBefore) this.admissions.heldTurns?.lapse(now());
    this.replan(how);
  }

  private replan(how: Replanning): void {
    this.waiters[how]();
    if (this.underWay && this.redo !== 'askAgain') this.redo = how;
  }

  private learnOfPause({ batch }: Visit, { cooldownUntil, clock }: VisitReply): void {
    const pausedFor = (cooldownUntil - clock) / 1000;
    // This pod's own cooldown comes back longer by the request's journey.
    if (batch.hasPause && pausedFor <= this.pausedFor + GRACE) this.cooldownUntil = cooldownUntil;
    else if (pausedFor > 0) this.hearOfPause(cooldownUntil, pausedFor);
    // Redis has lost it, or refused to hear of it.
    else if (this.pausedFor > GRACE + this.limit.roundTrip) this.news.hasPause = true;
  }

  private beginPause(duration: number): void {
    const { outage } = this.limit;
    this.replan(this.waiters.anyIsTimed ? 'askAgain' : 'unbook');
    this.own.pause(duration);
    if (outage) this.admissions.decideAllWithoutRedis(outage);
    if (this.waiters.size > 0) this.limit.sendSoon(this);
    this.advance();
  }

  /** A backlog in the pod's own window would start on top of what Redis admits. */
  private returnToRedis(): void {
    const { own } = this;
    this.news.catchUp(own.starts);
    if (own.waiting === 0) return;
    const returning = [...own.costless, ...own.line];
    for (const waiter of returning) waiter.room = this;
    this.waiters.askAgain(returning);
    own.left();
  }
}

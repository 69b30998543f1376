import type { Turn } from '../rate-gate.js';
import type { News } from './news.js';

/** In ms: a turn that starts so soon after it was given stays in Redis as the start that it was written as. */
const PROMPT = 10;

/**
 * How Redis knows of the turns that this pod's stacked calls hold. A turn is written as a start, which is all that most
 * need. If it is still held at the next visit, that start is dropped, and it goes into the sum that the pod's summary
 * reserves, until it really starts. That lasts only while the pod renews it.
 */
export class HeldTurns {
  private readonly given = new WeakSet<Turn>();
  private readonly written = new Set<Turn>();
  private standUntil = -Infinity;
  /** What that becomes when Redis answers the visit that is under way. */
  private renewedUntil = Infinity;
  private lapsedAt = -Infinity;

  constructor(private readonly news: News) {}

  /** When a visit must be made for the oldest written turn. */
  get reserveAt(): number {
    const [oldest] = this.written;
    return oldest ? oldest.time + PROMPT : Infinity;
  }

  /** `standsFor` is how long the written start stands in for it. */
  add(turn: Turn, standsFor: number, isTheOnlyOne: boolean): void {
    this.given.add(turn);
    this.written.add(turn);
    this.noteLapse(turn.time);
    this.standUntil = Math.min(isTheOnlyOne ? Infinity : this.standUntil, turn.time + standsFor);
    this.renewedUntil = Math.min(this.renewedUntil, turn.time + standsFor);
  }

  /** Whether Redis gave it, rather than `onUnavailable`. */
  has(turn: Turn): boolean {
    return this.given.has(turn);
  }

  /** A visit is being sent, with the sum. */
  reserve(time: number, lease: number): void {
    for (const turn of this.written) this.remove(turn);
    this.renewedUntil = time + lease;
  }

  /** Redis has answered that visit. Had it come too late, others could have been given the same room. */
  renew(time: number): void {
    this.noteLapse(time);
    this.standUntil = this.renewedUntil;
  }

  /** A turn from after the last renewal ran out was given without Redis, and does not depend on it. */
  stands(turn: Turn, time: number): boolean {
    return turn.time > this.standUntil || (time <= this.standUntil && turn.time >= this.lapsedAt);
  }

  /** Says whether Redis has it as a start at about `time` already. */
  start(turn: Turn, time: number): boolean {
    if (time - turn.time <= PROMPT && this.written.delete(turn)) return true;
    this.remove(turn);
    return false;
  }

  remove(turn: Turn): void {
    if (this.written.delete(turn)) this.news.drop(turn.id);
    turn.id = 0;
  }

  /** Voids all that were given before `time`. */
  lapse(time: number): void {
    this.lapsedAt = time;
    this.standUntil = Infinity;
  }

  private noteLapse(time: number): void {
    if (time > this.standUntil) this.lapse(time);
  }
}

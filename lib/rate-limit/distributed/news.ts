import type { Turn } from '../rate-gate.js';
import type { BookingLimit } from './booking-limit.js';

/** What one visit tells Redis. */
export interface Batch {
  readonly drops: readonly number[];
  readonly puts: readonly Turn[];
  readonly hasPause: boolean;
}

export const NO_NEWS: Batch = { drops: [], puts: [], hasPause: false };

const MOST_IN_A_BATCH = 128;

/** What Redis has yet to be told about one key. The order does not matter, as no id is both dropped and put. */
export class News {
  /** Whether there is a cooldown that Redis may not know of. */
  hasPause = false;
  private readonly drops: number[] = [];
  private readonly puts: Turn[] = [];
  /** Which starts Redis has missed. They are listed only once it answers, so that a long outage piles nothing up. */
  private missed: 'none' | 'unnamed' | 'all' = 'none';

  private witness: Turn | undefined;

  constructor(private readonly limit: BookingLimit) {}

  get isEmpty(): boolean {
    return this.drops.length + this.puts.length === 0 && !this.hasPause;
  }

  /** A turn that will not be used. */
  drop(id: number): void {
    this.drops.push(id);
  }

  /** A start that Redis may lack, or whose cost has changed. */
  put(start: Turn): void {
    const written = start.bundle ?? start;
    written.id ||= this.limit.takeIds(1);
    if (this.puts.at(-1) !== written) this.puts.push(written);
  }

  /** A start that came much later than Redis has it. */
  move(start: Turn): void {
    this.drop(start.id);
    start.id = 0;
    this.put(start);
  }

  /** Redis has missed the starts that have no id yet, or may lack all. */
  miss(starts: 'unnamed' | 'all'): void {
    if (this.missed !== 'all') this.missed = starts;
    if (starts === 'all') this.witness = undefined;
  }

  /** To be called while no visit is under way, with this pod's latest start. */
  noteTold(start: Turn | undefined): void {
    if (this.puts.length === 0 && this.missed === 'none' && start?.id) this.witness = start;
  }

  /** The id of a start that Redis must still have at `time`. The roster cannot tell that a single key was evicted. */
  witnessAt(time: number): number | undefined {
    const { window, tolerance, roundTrip } = this.limit;
    const { witness } = this;
    return witness && time < witness.time + window - 2 * (tolerance + roundTrip) ? witness.id : undefined;
  }

  catchUp(starts: Iterable<Turn>): void {
    const { missed } = this;
    if (missed === 'none') return;
    this.missed = 'none';
    for (const start of starts) if (missed === 'all' || start.id === 0) this.put(start);
  }

  take(): Batch {
    if (this.isEmpty) return NO_NEWS;
    const { hasPause } = this;
    const drops = this.drops.splice(-MOST_IN_A_BATCH);
    const puts = drops.length < MOST_IN_A_BATCH ? this.puts.splice(drops.length - MOST_IN_A_BATCH) : [];
    this.hasPause = false;
    return { drops, puts, hasPause };
  }

  /** Redis has refused `batch`. To send the rest at once would only be refused too. */
  putOff(batch: Batch): void {
    if (batch.puts.length + this.puts.length > 0) this.miss('all');
    this.drops.length = this.puts.length = 0;
    this.hasPause = false;
  }
}

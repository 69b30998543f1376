import type { Cancellation } from '../core/call/cancellation.js';
import type { PolicyKey } from '../core/errors/errors.js';
import { type Gate, Limit, type LimitContext, type Terms } from '../core/limits/limit.js';
import type { Figures } from '../core/policy-catalog.js';

/** How one call waits at a rate limit. */
export interface RateTerms extends Terms {
  /** A whole number of 0 or more. */
  readonly cost: number;
  /** Set for a call that has more to wait for, and so holds its turn instead of starting. */
  readonly holder?: Holder;
}

export interface Holder {
  /** How much of its `timeout` at this limit the call has used already, in ms. */
  readonly spent: number;
  /** For how long the limits that it has yet to pass may hold it up here, through the calls ahead of it. */
  readonly slack: number;
  /** The limit has no room now, and the call waits there. */
  queued(): void;
}

/** The room that a call has been given in a window. */
export class Turn {
  /** Its place among the recent starts; -1 if it is not among them. */
  index = -1;
  /** Its name in Redis; 0 while Redis does not know of it. */
  id = 0;
  /** What Redis has in its place, if that is one turn for several calls that started together. */
  bundle: Turn | undefined;
  /** Whether `onUnavailable: 'allow'` gave it, so that nothing holds it back. */
  isExempt = false;

  constructor(
    public cost: number,
    /** When the call started or, while the turn is held, when it was given. */
    public time: number,
  ) {}
}

/** One key of a rate limit. */
export interface RateGate extends Gate<Turn> {
  readonly pausedFor: number;
  /** The cost of this process's starts within the last window. */
  readonly used: number;
  /** For how long, in all, held turns have kept its line from moving. */
  readonly heldFor: number;
  enter(terms: RateTerms, cancellation: Cancellation | undefined): Turn | Promise<Turn>;
  /** Whether a held turn still stands. A lower limit or a higher cost may have taken its room, or it has lapsed. */
  keeps(turn: Turn): boolean;
  /** Counts a held turn as a start from now on. */
  start(turn: Turn): void;
  /** Frees a held turn. */
  giveBack(turn: Turn): void;
  /** Replaces the cost of a start, which stays at its time. */
  correct(turn: Turn, cost: number): void;
}

/** What the local and the distributed form have in common. */
export abstract class RateLimiter<G extends RateGate = RateGate> extends Limit<Turn, G> {
  /** Whether a call can count for anything but 1. */
  hasCosts = false;
  /** Whether a call has come that holds its turn while it waits for something else. */
  hasHolders = false;

  constructor(
    size: number,
    readonly window: number,
    context: LimitContext,
  ) {
    super(size, context);
  }

  override figures(): Figures {
    const figures = { ...super.figures(), window: this.window };
    if (!this.hasCosts) return figures;
    let used = 0;
    for (const gate of this.gates) used += gate.used;
    return { ...figures, used };
  }

  /** The gate of `key` has nothing left to remember. */
  abstract idle(key: PolicyKey | undefined): void;
}

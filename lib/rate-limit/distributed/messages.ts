// What a pod and `lua/visit.script.lua` say to each other about one key. Times are in µs on the wire, and in ms here.

/** The patience of a call that has been told to wait already, or that has no `timeout`. */
export const ENDLESS = -1;

/** What is the same for all visits of one exchange. */
export interface Request {
  readonly window: number;
  /** As declared; -1 is none. */
  readonly limit: number;
  /** For how long the other pods heed this pod's waiters and held turns, unless it visits again. */
  readonly lease: number;
  readonly hasCosts: boolean;
  /** Whether a call may be given a turn in the future. Otherwise it must come back when its turn is due. */
  readonly booksAhead: boolean;
  /** Whether the script may have run for an earlier sending. */
  readonly isRepeated: boolean;
}

export interface VisitRequest {
  /** The id of the turn for the first call that it asks about. The others follow on. */
  readonly firstId: number;
  readonly count: number;
  /** The id of a start that Redis must have. If it does not, nothing is decided. */
  readonly witness: number | undefined;
  /** From `limitFor`; -1 is none. */
  readonly limit: number | undefined;
  /** The age and the patience of each call, as text, since it is only read if there is no room for all. */
  readonly times: string;
  readonly details: Details | undefined;
}

/** All that most visits lack. What is `undefined` is left out. */
export interface Details {
  /** The ids of turns that will not be used. */
  readonly drops: readonly number[] | undefined;
  /** Starts that Redis may lack, or whose cost has changed: the id, the age and the cost of each. */
  readonly puts: readonly number[] | undefined;
  /** A cooldown that began in this pod. `key` is the suffix of the Redis keys. */
  readonly pause: { readonly duration: number; readonly key: string } | undefined;
  /** Nothing is decided until Redis has had all the news. */
  readonly hasMoreNews: true | undefined;
  /** The cost of the turns that this pod holds. */
  readonly held: number | undefined;
  /** How many bookings it has, and the time of the last on Redis's clock. */
  readonly bookings: number | undefined;
  readonly bookedUntil: number | undefined;
  /** What the calls cost together, and each, unless all count for 1. */
  readonly cost: number | undefined;
  readonly costs: readonly number[] | undefined;
  /** Whether they may be written as one turn, under the first id, if there is room for all. */
  readonly mayBundle: true | undefined;
  /** Waiters that are not among those: their place there, what they cost together, and the age of the last. */
  readonly unnamed: { readonly after: number; readonly cost: number; readonly age: number } | undefined;
}

export interface Verdict {
  /** `'waits'` books nothing: `wait` is then a forecast. */
  readonly outcome: 'booked' | 'waits' | 'refused';
  readonly wait: number;
}

export interface VisitReply {
  /** Redis's clock in µs. The pod only compares such times, and sends them back. */
  readonly clock: number;
  /** The end of the key's cooldown on that clock. */
  readonly cooldownUntil: number;
  readonly lacksWitness: boolean;
  /** Whether corrections have left no room for the turns that are held. */
  readonly isOverdrawn: boolean;
  /** Whether all start at once, and were written as one turn. */
  readonly isBundled: boolean;
  /** How many of the first calls start at once. */
  readonly startsNow: number;
  /** One for each of the other calls, or none if nothing could be decided. */
  readonly verdicts: readonly Verdict[];
}

export interface CooldownMessage {
  readonly pod: string;
  readonly until: number;
  readonly duration: number;
  readonly keySuffix: string;
}

type RawReply = [unknown, unknown, unknown, unknown, unknown, unknown[]?];

const OUTCOMES = [undefined, 'booked', 'waits', 'refused'] as const;
export const STARTS_NOW: Verdict = { outcome: 'booked', wait: 0 };

export function microseconds(milliseconds: number): number {
  return Math.min(Math.round(Math.max(0, milliseconds) * 1000), Number.MAX_SAFE_INTEGER);
}

export function encodeRequest({ window, limit, lease, hasCosts, booksAhead, isRepeated }: Request): string {
  return `${window} ${limit} ${lease} ${hasCosts ? 'c' : ''}${booksAhead ? 'b' : ''}${isRepeated ? 'r' : ''}`;
}

export function encodeVisit({ firstId, count, witness, limit, times, details }: VisitRequest): string {
  return `${firstId} ${count} ${witness ?? '-'} ${limit ?? '-'} ${times}${details ? JSON.stringify(details) : ''}`;
}

/** The script says nothing of a visit whose `count` calls all start, if there is no more to say. */
export function decodeReply(raw: unknown, clock: number, count: number): VisitReply {
  const items = (Array.isArray(raw) ? raw : [0, 0, 0, 0, count]) as RawReply;
  const [cooldownUntil, lacksWitness, isOverdrawn, isBundled, startsNow, others = []] = items;
  const verdicts: Verdict[] = [];
  for (let at = 0; at < others.length; at += 2) {
    verdicts.push({ outcome: OUTCOMES[Number(others[at])] ?? 'refused', wait: Number(others[at + 1]) / 1000 });
  }
  return {
    clock,
    cooldownUntil: Number(cooldownUntil),
    lacksWitness: Number(lacksWitness) === 1,
    isOverdrawn: Number(isOverdrawn) === 1,
    isBundled: Number(isBundled) === 1,
    startsNow: Number(startsNow),
    verdicts,
  };
}

/** On the call at `index` among those asked about. */
export function verdictOn(index: number, { startsNow, verdicts }: VisitReply): Verdict | undefined {
  return index < startsNow ? STARTS_NOW : verdicts[index - startsNow];
}

export function decodeCooldown(payload: string): CooldownMessage | undefined {
  const [, pod, until, duration, keySuffix] = /^([^,]+),(\d+),(\d+),(:.*|)$/.exec(payload) ?? [];
  if (pod === undefined || keySuffix === undefined) return undefined;
  return { pod, until: Number(until), duration: Number(duration) / 1000, keySuffix };
}

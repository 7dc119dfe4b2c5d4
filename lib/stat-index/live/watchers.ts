// The watchers of one index. They share one live report, and one timer that refreshes it for their `onChange`.
import { messageOf, quote } from '../../errors/errors.js';
import { aBoolean, aFunction, aSignal, checkReadOptions, type OptionRules } from '../../errors/options.js';
import { type Report, reporter } from '../../errors/report.js';
import { clock } from '../../io/system.js';
import type { ScannedTree } from '../../scan/tree.js';
import { whenAborted } from '../../tasks/concurrent.js';
import type { Sequence } from '../../tasks/keyed-queue.js';
import { runAsync, type Task } from '../../tasks/task.js';
import { AFTER_EVENT, CheckTimer } from '../../watch/check-timer.js';
import type { Entries } from '../storage/entries.js';
import type { IndexChanges, IndexWatcher, IndexWatchOptions, ScanOptions } from '../types.js';
import { LiveReport } from './live-report.js';

const WATCH_OPTIONS: OptionRules<IndexWatchOptions> = {
  onChange: aFunction,
  onError: aFunction,
  signal: aSignal,
  persistent: aBoolean,
};
/** For what gives no event: a mount, git's settings, a link's target, or a tree that cannot be watched. */
const POLL_INTERVAL = 1000;
/** Polling waits this many times as long as its last scan took. */
const POLL_RESTRAINT = 10;

interface Subscriber extends Pick<IndexWatchOptions, 'onChange' | 'persistent'> {
  readonly complain: Report;
  /** The revision that it last heard of. Until `watch` has returned, it hears of none. */
  revision: number;
  isBusy: boolean;
}

export class Watchers {
  readonly #tree: ScannedTree;
  readonly #file: { readonly entries: Entries };
  readonly #sequence: Sequence;
  readonly #subscribers = new Set<Subscriber>();
  #live: LiveReport | undefined;
  /** There is one while anyone has an `onChange`. */
  #timer: CheckTimer | undefined;
  #lastCost = 0;
  /** A fault that lasts, such as a missing root, is reported once. */
  #lastFault: string | undefined;

  constructor(tree: ScannedTree, file: { readonly entries: Entries }, sequence: Sequence) {
    this.#tree = tree;
    this.#file = file;
    this.#sequence = sequence;
  }

  async add(options: IndexWatchOptions | undefined): Promise<IndexWatcher> {
    const { onChange, onError, signal, persistent } = checkReadOptions('StatIndex.watch', options, WATCH_OPTIONS);
    signal?.throwIfAborted();
    this.#live ??= new LiveReport(this.#tree, this.#file, () => this.#soon());
    const live = this.#live;
    const complain = reporter(`while watching ${quote(this.#tree.root)}`, onError);
    const subscriber: Subscriber = { onChange, complain, persistent, revision: 0, isBusy: true };
    const subscribers = this.#subscribers.add(subscriber);
    const close = (): void => {
      stopListening?.();
      this.#remove(subscriber);
    };
    const stopListening = signal ? whenAborted(signal, close) : undefined;
    try {
      await this.#sequence.run(this.#start(live, subscriber, { signal: signal ?? undefined }));
    } catch (error) {
      close();
      throw error;
    }
    this.#fitTimer();
    return {
      get isLive() {
        return subscribers.has(subscriber) && live.isLive;
      },
      close,
      [Symbol.dispose]: close,
    };
  }

  /** The report for `scope`, or `undefined` if the caller must scan. */
  *status(scope: ReadonlySet<string>, options: ScanOptions): Task<IndexChanges | undefined> {
    const live = this.#live;
    if (!live?.isLive || !(scope.has('') || live.hearsEverything)) return undefined;
    const { revision } = live;
    if (!(yield* live.refresh(options))) return undefined;
    if (live.revision !== revision) this.#soon();
    return yield* live.changes(scope);
  }

  /** The first scan finds what to watch, the second what changed before the watches began, and the third waits until the thread is idle. */
  *#start(live: LiveReport, subscriber: Subscriber, options: ScanOptions): Task<void> {
    yield* live.refresh(options);
    for (let more = 2; more > 0 && live.isLive; more--) yield* live.refresh(options);
    subscriber.revision = live.revision;
    subscriber.isBusy = false;
  }

  #remove(subscriber: Subscriber): void {
    if (!this.#subscribers.delete(subscriber)) return;
    this.#fitTimer();
    if (this.#subscribers.size > 0) return;
    this.#live?.close();
    this.#live = undefined;
  }

  /** Where each check is a whole scan, a stream of events must leave time for other work. */
  #soon(): void {
    this.#timer?.checkIn(Math.max(AFTER_EVENT, this.#live?.hearsEverything ? 0 : this.#lastCost));
  }

  #fitTimer(): void {
    const listeners = [...this.#subscribers].filter(({ onChange }) => onChange);
    if (listeners.length === 0) this.#timer?.stop();
    this.#timer = listeners.length === 0 ? undefined : (this.#timer ?? new CheckTimer(() => this.#check()));
    this.#timer?.setPersistent(listeners.some(({ persistent }) => persistent !== false));
    this.#soon();
  }

  /** It takes no turn in the sequence, where it would make the caller's Sync calls fail. Their calls overrule it. */
  async #check(): Promise<void> {
    const live = this.#live;
    if (!live || !this.#sequence.isIdle) return this.#soon();
    const began = clock.monotonic();
    try {
      if (!(await runAsync(live.refresh({})))) this.#soon();
      else for (const subscriber of this.#subscribers) void this.#tell(subscriber, live);
      this.#lastFault = undefined;
    } catch (error) {
      if (live === this.#live && messageOf(error) !== this.#lastFault) {
        for (const subscriber of this.#subscribers) if (subscriber.onChange) subscriber.complain(error);
      }
      this.#lastFault = messageOf(error);
    }
    this.#lastCost = clock.monotonic() - began;
    this.#timer?.checkIn(Math.max(POLL_INTERVAL, live.hearsEverything ? 0 : POLL_RESTRAINT * this.#lastCost));
  }

  async #tell(subscriber: Subscriber, live: LiveReport): Promise<void> {
    const { onChange } = subscriber;
    if (!onChange || subscriber.isBusy || live !== this.#live || subscriber.revision === live.revision) return;
    subscriber.revision = live.revision;
    subscriber.isBusy = true;
    try {
      const changes = await runAsync(live.changes());
      if (this.#subscribers.has(subscriber)) await onChange(changes);
    } catch (error) {
      subscriber.complain(error);
    }
    subscriber.isBusy = false;
    if (subscriber.revision !== live.revision) this.#soon();
  }
}

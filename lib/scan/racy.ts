// Whether a stat may stand for the content that is about to be read.
//
// A probe file, made on the same device, tells the filesystem's time T. Every later change stamps a file with T or
// more. So if a file's times are before T, and it is read after the probe was made, it cannot change again and keep its
// stat. Without a probe, the trust rule of invariant 4 decides. A file whose ctime is in the future stays racy.

import { NO_SPACE, NOT_WRITABLE, UNSUPPORTED } from '../io/abilities.js';
import { ABSENT, call, tolerate } from '../io/call.js';
import { removeFile, withFile } from '../io/files.js';
import { clock, host } from '../io/system.js';
import { tempPathBeside } from '../io/temp-names.js';
import { atExit } from '../process/exit.js';
import { earnsTrust, type StatFingerprint, tickOf } from '../stat/trust.js';
import { sleep, throttled } from '../tasks/concurrent.js';
import { forEachYielding } from '../tasks/long-loops.js';
import { type Task, withCleanUp } from '../tasks/task.js';
import { type SeenFile, sameStat } from './content.js';

/** An mtime further ahead than this was chosen, not stamped by a write, and says nothing of when the file changed. */
const FAR_AHEAD = 10_000;
/** An old probe is only too cautious, unless the clock has been stepped back since. So it is not kept for long. */
const PROBE_LIFE = 1000;
/** Without a probe, a tick this short is waited out, since that saves reading the files again. */
const LONGEST_WAIT = 100;
const LONG_AGO = Number.NEGATIVE_INFINITY;

/** The folder is missing, read-only, full or not ours. */
const CANNOT_PROBE = [...ABSENT, ...NOT_WRITABLE, ...NO_SPACE, 'EFBIG', ...UNSUPPORTED];

interface Probe {
  readonly dev: number;
  readonly time: number;
}

function* probeBeside(path: string): Task<Probe | undefined> {
  const temp = tempPathBeside(path);
  function* measure(fd: number): Task<Probe> {
    // Linux stamps a change finely only if the last stamp has been looked at. A fine one leaves fewer files racy.
    yield* call('fstat', fd);
    yield* call('ftruncate', fd, 1);
    const { dev, ctimeMs, mtimeMs } = yield* call('fstat', fd);
    // The device as a scan sees it: see `sameFingerprint`.
    const byPath = host.platform === 'win32' ? yield* call('lstat', temp) : undefined;
    return { dev: byPath?.dev ?? dev, time: Math.min(ctimeMs, mtimeMs) };
  }
  const cancel = atExit(() => removeFile(temp));
  try {
    return yield* tolerate(
      CANNOT_PROBE,
      withCleanUp(withFile(temp, 'wx', measure), () => removeFile(temp)),
    );
  } finally {
    cancel();
  }
}

function isBefore({ ctimeMs, mtimeMs }: StatFingerprint, time: number): boolean {
  return ctimeMs < time && (mtimeMs < time || mtimeMs > time + FAR_AHEAD);
}

/** Tells which stats are racy, as git calls them: taken so soon after a change that the next could leave them as they are. */
export class RacyTest {
  readonly #places: readonly string[];
  /** The time of each device that took a probe. */
  #times = new Map<number, number>();
  #probedAt = LONG_AGO;
  /** Stats that have no probe, and were read too soon after they were first seen. */
  readonly #waiting = new Map<string, SeenFile>();

  /** A probe is made beside each of `places` in turn, until every device has had one. */
  constructor(places: readonly string[]) {
    this.#places = [...new Set(places)];
  }

  /** Call this before `files` are read. It gives the monotonic time before which some would be racy for lack of a probe. */
  *prepare(files: Iterable<SeenFile>): Task<number> {
    /** The devices of the files, and until when each would have us wait if it had no probe. */
    const devices = new Map<number, number>();
    let needsProbe = clock.monotonic() - this.#probedAt > PROBE_LIFE;
    yield* forEachYielding(files, (file) => {
      const trustedAt = tickOf(file) > LONGEST_WAIT ? LONG_AGO : this.#firstSeen(file) + tickOf(file);
      devices.set(file.dev, Math.max(trustedAt, devices.get(file.dev) ?? LONG_AGO));
      needsProbe ||= !isBefore(file, this.#times.get(file.dev) ?? LONG_AGO);
    });
    if (devices.size > 0 && needsProbe) yield* throttled(this.#probe([...devices.keys()], clock.monotonic()));
    return Math.max(...Array.from(devices, ([dev, time]) => (this.#times.has(dev) ? LONG_AGO : time)));
  }

  /** Like `prepare`, and waits out a short tick. That pays once for a whole scan, but not for each file by itself. */
  *prepareAndWait(files: Iterable<SeenFile>): Task<void> {
    const until = yield* this.prepare(files);
    // Timers count in whole milliseconds, and may fire a little early.
    if (until >= clock.monotonic()) yield* sleep(until - clock.monotonic() + 2);
  }

  /** Call this just before `file` is opened. */
  isRacy(file: SeenFile): boolean {
    const time = this.#times.get(file.dev);
    if (time !== undefined) return !isBefore(file, time);
    const seenAt = this.#firstSeen(file);
    const isTrusted = earnsTrust(file, seenAt, clock.monotonic());
    if (isTrusted) this.#waiting.delete(file.path);
    else this.#waiting.set(file.path, { ...file, seenAt });
    return !isTrusted;
  }

  /** Makes a new probe. The test that it gives passes a stat, taken after this call, that no further change can keep. */
  *probeNow(devices: readonly number[]): Task<(stat: Required<StatFingerprint>) => boolean> {
    yield* throttled(this.#probe(devices, clock.monotonic()));
    const times = this.#times;
    return (stat) => isBefore(stat, times.get(stat.dev) ?? LONG_AGO);
  }

  #firstSeen(file: SeenFile): number {
    const earlier = this.#waiting.get(file.path);
    return earlier && sameStat(earlier, file) ? earlier.seenAt : file.seenAt;
  }

  *#probe(devices: readonly number[], askedAt: number): Task<void> {
    // In a burst of reads, a probe that began while this one waited for its turn is as good.
    if (this.#probedAt > askedAt && devices.every((dev) => this.#times.has(dev))) return;
    const began = clock.monotonic();
    const times = new Map<number, number>();
    for (const place of this.#places) {
      const probe = yield* probeBeside(place);
      if (probe) times.set(probe.dev, probe.time);
      if (devices.every((dev) => times.has(dev))) break;
    }
    this.#times = times;
    this.#probedAt = began;
  }
}

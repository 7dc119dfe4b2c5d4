// Running a callback against one state of a store in a bucket, and again only if gc takes away what it needs.
import type { Segment } from '../../draft/content.js';
import { Draft } from '../../draft/draft.js';
import { segmentsOf } from '../../draft/nodes.js';
import type { DraftNode } from '../../draft/overlay.js';
import { ExactFsError, quote } from '../../errors/errors.js';
import { clock } from '../../io/system.js';
import { attempt, type Outcome, runAsync, settle, type Task, unwrap } from '../../tasks/task.js';
import { type SnapshotView, viewOf } from '../../transaction/view.js';
import type { S3WaitOptions } from '../conditional/contention.js';
import { ManifestBase, refuseSync } from './manifest-base.js';
import type { HeadObject } from './stored/head.js';
import { StateReader } from './stored/state-reader.js';

const DEFAULT_TIMEOUT = 30_000;

type ViewCallback<T> = (view: SnapshotView) => T | PromiseLike<T>;

class StateSource extends Draft {
  *segments(name: string): Task<Segment[]> {
    return segmentsOf(this.base, (yield* this.look(name, true)).end.node as DraftNode);
  }
}

async function runOnce<T>(reader: StateReader, callback: ViewCallback<T>): Promise<Outcome<T>> {
  const running = new Set<Promise<unknown>>();
  let hasEnded = false;
  function start<R>(task: Task<R>): Promise<R> {
    const message = 'this snapshot has finished; use `view` only inside its callback';
    if (hasEnded) return Promise.reject(new ExactFsError('EXACTFS_CLOSED', message));
    const call = runAsync(task);
    // Calls that were started together may all be outdated, and only the first be awaited.
    const forget = () => running.delete(call);
    running.add(call);
    call.then(forget, forget);
    return call;
  }
  const view = viewOf(new StateSource(new ManifestBase(reader)), { start, runSync: refuseSync });
  function* run(): Task<T> {
    return yield* settle(callback(view));
  }
  const outcome = await runAsync(attempt(run()));
  hasEnded = true;
  await Promise.allSettled(running);
  return outcome;
}

export async function snapshot<T>(
  heads: HeadObject,
  callback: ViewCallback<T>,
  { signal, timeout = DEFAULT_TIMEOUT }: S3WaitOptions,
): Promise<T> {
  for (let firstLossAt: number | undefined; ; firstLossAt ??= clock.monotonic()) {
    const reader = new StateReader(heads, await heads.read(signal), { signal, movesOn: true });
    const outcome = await runOnce(reader, callback);
    if (!reader.isOutdated) return unwrap(outcome);
    if (firstLossAt !== undefined && clock.monotonic() - firstLossAt >= timeout) {
      const path = heads.objects.url();
      const message = `writers and gc kept taking away the files of a snapshot of ${quote(path)}; run gc less often, or raise \`timeout\``;
      throw new ExactFsError('EXACTFS_BUSY', message, { path });
    }
  }
}

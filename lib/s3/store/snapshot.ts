// Running a callback against one state of a store in a bucket, and again only if gc takes away what it needs.
import { pumpSegments } from '../../draft/content.js';
import { Draft } from '../../draft/draft.js';
import { segmentsOf } from '../../draft/nodes.js';
import type { DraftNode } from '../../draft/overlay.js';
import { ExactFsError, quote } from '../../errors/errors.js';
import { type ReadOptions, readAs } from '../../io/fs-options.js';
import { absolute, toPath } from '../../io/paths.js';
import { clock } from '../../io/system.js';
import { nameText } from '../../paths/inside.js';
import type { StoreView } from '../../store/store.js';
import { runAsync, type Task } from '../../tasks/task.js';
import { type CopySource, copyOut } from '../../transaction/copy-out.js';
import type { S3WaitOptions } from '../conditional/contention.js';
import { ManifestBase } from './manifest-base.js';
import type { HeadObject } from './stored/head.js';
import { StateReader } from './stored/state-reader.js';

const DEFAULT_TIMEOUT = 30_000;

export async function snapshot<T>(
  heads: HeadObject,
  callback: (view: StoreView) => T | PromiseLike<T>,
  { signal, timeout = DEFAULT_TIMEOUT }: S3WaitOptions,
): Promise<T> {
  for (let firstLoss: number | undefined; ; firstLoss ??= clock.monotonic()) {
    const reader = new StateReader(heads, await heads.read(signal), { signal, movesOn: true });
    const base = new ManifestBase(reader);
    const draft = new Draft(base);
    const nodeAt = function* (name: string): Task<DraftNode> {
      return (yield* draft.overlay.find(new Map(), name, true)).end.node as DraftNode;
    };
    const source: CopySource = {
      stat: (name, follow) => draft.stat(name, follow),
      list: (name) => draft.list(name),
      *pump(name, take) {
        yield* pumpSegments(segmentsOf(base, yield* nodeAt(name)), take);
      },
      *holds(name, digest) {
        const node = yield* nodeAt(name);
        return yield* base.holds(node.origin as string, node.stats as never, digest);
      },
    };
    const view = {
      read: (name: string, options?: ReadOptions) => runAsync(readAs('view.read', options, draft.read(nameText(name)))),
      list: (name = '.') => runAsync(draft.list(nameText(name))),
      stat: (name: string) => runAsync(draft.stat(nameText(name), true)),
      copyOut: (name: string, folder: string) => runAsync(copyOut(source, name, absolute(toPath(folder)))),
    } as StoreView;
    const [outcome] = await Promise.allSettled([(async () => callback(view))()]);
    if (!reader.isOutdated) return outcome.status === 'fulfilled' ? outcome.value : Promise.reject(outcome.reason);
    if (firstLoss !== undefined && clock.monotonic() - firstLoss >= timeout) {
      const path = heads.objects.url();
      const message = `writers and gc kept taking away the files of a snapshot of ${quote(path)}; keep a longer \`history\`, or raise \`timeout\``;
      throw new ExactFsError('EXACTFS_BUSY', message, { path });
    }
  }
}

// A base that is held in a Map: the least that a store must give for a draft to be laid over it.
import { createHash } from 'node:crypto';
import { inMemory } from '../../lib/draft/content.ts';
import { outsideRoot } from '../../lib/paths/inside.ts';
import { lastPartOf, parentOf, withParents } from '../../lib/paths/names.ts';
import { pump } from '../../lib/tasks/data.ts';
import { immediately } from '../../lib/tasks/task.ts';

const MODES = { file: 0o644n, folder: 0o755n, symlink: 0o777n };
const task =
  (work) =>
  (...args) =>
    immediately(() => work(...args));

/** `files` is `{ 'a/b': 'text', link: { target } }`. */
export function memoryBase(files) {
  const entries = new Map([['', { kind: 'folder' }]]);
  for (const [name, given] of Object.entries(files)) {
    for (const folder of withParents(name).slice(1)) entries.set(folder, { kind: 'folder' });
    entries.set(name, given.target ? { kind: 'symlink', ...given } : { kind: 'file', bytes: Buffer.from(given) });
  }
  return {
    reserved: [],
    reenter: task((_start, _parts, name) => {
      throw outsideRoot(name, 'leaves the root');
    }),
    lookUp: task((origin) => {
      const { kind, target, bytes = '' } = entries.get(origin) ?? {};
      const ino = BigInt([...entries.keys()].indexOf(origin) + 1);
      const stats = { size: BigInt(bytes.length), mode: MODES[kind], ino, nlink: 1n, mtimeNs: 0n, ctimeNs: 0n };
      return kind && { origin, kind, target, stats };
    }),
    list: task((folder) => [...entries.keys()].filter((name) => name && parentOf(name) === folder).map(lastPartOf)),
    areOneName: task(() => false),
    read: task((name) => Buffer.from(entries.get(name).bytes)),
    segment: (name) => inMemory(entries.get(name).bytes),
    holds: task((name, _, digest) => createHash('sha256').update(entries.get(name).bytes).digest('hex') === digest),
    *spool(content, options) {
      const chunks = [];
      const keep = task((bytes) => void chunks.push(Buffer.from(bytes)));
      yield* pump(content, keep, options);
      const bytes = Buffer.concat(chunks);
      return { from: 'base', size: bytes.length, pump: (take, size) => take(bytes.subarray(0, size)) ?? [] };
    },
    newFolderMode: task(() => 0o755),
  };
}

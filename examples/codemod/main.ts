// Moves a folder of a package, mends the paths that lead into it, and drops its source maps: all of that, or none.
import { posix } from 'node:path';
import { FileStore, type Transaction } from 'exactfs';

const USAGE = 'Usage: codemod ROOT FROM TO [--dry-run]\n       codemod ROOT undo';

async function* filesIn(tr: Transaction, folder: string): AsyncIterable<string> {
  for (const name of (await tr.list(folder)) ?? []) {
    const path = posix.join(folder, name);
    const entry = await tr.lstat(path);
    if (entry?.isFile()) yield path;
    else if (entry?.isDirectory() && name !== 'node_modules' && name !== '.git') yield* filesIn(tr, path);
  }
}

/**
 * Text in which ASCII can be searched for, and the way back to bytes. What is not replaced comes back as it was,
 * whatever the file's encoding: UTF-16 starts with a byte order mark, and Latin-1 has a character for every byte.
 */
function decode(bytes: Buffer): { text: string; encode(text: string): Buffer } {
  const mark = bytes.length % 2 === 0 ? bytes.toString('hex', 0, 2) : '';
  const encoding = mark === 'fffe' || mark === 'feff' ? 'utf16le' : 'latin1';
  const inOrder = (data: Buffer): Buffer => (mark === 'feff' ? data.swap16() : data);
  return { text: inOrder(bytes).toString(encoding), encode: (text) => inOrder(Buffer.from(text, encoding)) };
}

async function moveFolder(tr: Transaction, from: string, to: string): Promise<void> {
  await tr.rename(from, to);
  for await (const path of filesIn(tr, '.')) {
    if (path.startsWith(`${to}/`) && path.endsWith('.map')) await tr.remove(path);
    if (!/\.([cm]?[jt]s|json)$/.test(path)) continue;
    const { text, encode } = decode((await tr.read(path)) ?? Buffer.alloc(0));
    const mended = text.replace(/(?<=['"])((?:\.\.?\/)+)([\w.-]+)(?=[/'"])/g, (old, dots: string, name: string) =>
      posix.join(posix.dirname(path), dots, name) === from ? dots + to : old,
    );
    if (mended !== text) await tr.write(path, encode(mended));
  }
}

const [root, from, to, flag] = process.argv.slice(2);
const store = new FileStore(root ?? '.', { history: 10 });
if (from === 'undo' && !to) {
  const [newest] = await store.history();
  if (newest) await store.rollback({ id: newest.id });
  console.log(newest ? `undid: ${newest.name}` : 'nothing to undo');
} else if (from && to && /^[\w.-]+$/.test(from + to) && [undefined, '--dry-run'].includes(flag)) {
  const options = { name: `move ${from} to ${to}`, dryRun: flag !== undefined };
  const changes = await store.transaction((tr) => moveFolder(tr, from, to).then(() => tr.changes()), options);
  for (const change of changes) console.log(change.type, JSON.stringify(change.path));
} else {
  console.error(USAGE);
  process.exitCode = 2;
}

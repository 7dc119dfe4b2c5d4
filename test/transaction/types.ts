// Checked by types.test.js against the built declarations, and never run.
import { FileStore, type Transaction } from 'exactfs';
import glob from 'fast-glob';
import git from 'isomorphic-git';

const store = new FileStore('.');

export function wrapper<T>(body: (tr: Transaction) => T): T {
  return store.transactionSync(body);
}
export const named = <T>(body: (tr: Transaction) => T): T => store.transactionSync<T>((tr) => body(tr), { name: 'n' });
export const bounded = <T extends { id: number }>(make: () => T): T => store.transactionSync(make);
export const listed = <T>(make: () => T): T[] => store.transactionSync(() => [make()]);
export const optional = <T>(make: () => T | undefined): T | undefined => store.transactionSync(make);
export const wrapped = <T>(make: () => T): { value: T } => store.transactionSync(() => ({ value: make() }));

export const text: string | undefined = store.transactionSync((tr) => tr.readSync('a', 'utf8'));
export const count: number = store.transactionSync(() => 1);
export const parsed: { a: 1 } = store.transactionSync(() => JSON.parse('{}'));
export const something: unknown = store.transactionSync((): unknown => 1);
store.transactionSync((tr) => tr.writeSync('a', ''));
store.transactionSync(() => {
  throw new Error('never');
});

// @ts-expect-error: the body is async
store.transactionSync(async (tr) => tr.writeSync('a', ''));
// @ts-expect-error: the body gives a promise
store.transactionSync((tr) => tr.read('a'));
// @ts-expect-error: the result keeps its type
export const wrong: string = store.transactionSync(() => 1);

export const reads = store.transaction(async (tr) => {
  const texts: (string | undefined)[] = [
    await tr.read('a', { encoding: 'utf8' }),
    tr.readSync('a', { encoding: 'hex' }),
  ];
  const bytes: (Buffer | undefined)[] = [await tr.read('a', { encoding: null }), tr.readSync('a', { flag: 'r' })];
  bytes.push(...(await Promise.all(['a'].map(tr.read, tr))));
  texts.push(await store.snapshot((view) => view.read('a', 'utf8')));
  texts.push(store.snapshotSync((view) => view.readSync('a', { encoding: 'utf8' })));
  await tr.write('a', '', { flag: 'wx', mode: 0o600 });
  await tr.append('a', '', 'latin1');
  await tr.mkdir('b', { recursive: false });
  await tr.remove('b', { recursive: true, force: false });
  // @ts-expect-error: with an encoding it is text
  bytes.push(await tr.read('a', { encoding: 'utf8' }));
  return [texts, bytes];
});

export const throughLibraries = store.transaction(async (tr) => {
  await git.init({ fs: tr.fs, dir: '.' });
  const names: string[] = await glob('**', { fs: tr.fs });
  const text: string = await tr.fs.promises.readFile('a', 'utf8');
  return [names, text, tr.fs.statSync('a', { bigint: true }).mtimeNs satisfies bigint];
});

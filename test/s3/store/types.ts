// Checked by test/transaction/types.test.js against the built declarations, and never run.
import { FileStore, type Store, type StoreTransaction } from 'exactfs';
import { type S3Fs, S3Store } from 'exactfs/s3';

declare const s3: S3Fs;

async function addOne(tr: StoreTransaction): Promise<number> {
  const count = Number((await tr.read('count', 'utf8')) ?? 0) + 1;
  await tr.write('count', String(count));
  tr.addValidator((inner) => inner.stat('count'));
  return count;
}

export async function use(store: Store): Promise<[number, string[], string, boolean]> {
  const count = await store.transaction(addOne, { name: 'count' });
  for (const { id } of await store.history()) await store.revert(id, { dryRun: true });
  // @ts-expect-error: it needs a local disk
  await store.transaction((tr) => tr.writeSync('a', ''));
  // @ts-expect-error: it needs a local disk
  await store.transaction((tr) => tr.backup('a'));
  // @ts-expect-error: it needs a local disk
  await store.transaction((tr) => tr.external('.', () => {}));
  // @ts-expect-error: it needs a local disk
  await store.snapshot((view) => view.readSync('a'));
  return [count, await store.snapshot((view) => view.list()), await store.diff(), await store.redo()];
}

export const both: Store[] = [new FileStore('.', { history: 5 }), new S3Store(s3, { history: 5 })];

export async function either(store: FileStore | S3Store): Promise<string | undefined> {
  await store.transaction((tr) => tr.copyIn('dist', 'site'));
  await store.rollback();
  return store.snapshot((view) => view.read('a', 'utf8'));
}

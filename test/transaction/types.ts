// Checked by types.test.js against the built declarations, and never run.
import { FileStore, type Transaction } from 'exactfs';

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

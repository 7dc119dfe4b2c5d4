// Which transactions join the one in whose async context they start.
import { setImmediate as turn } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { open } from '../store/support/open.js';
import { refusal, refuse, tree } from '../store/support/tree.js';

/** A promise with the function that resolves it. */
function gate() {
  const opener = {};
  return Object.assign(new Promise((resolve) => Object.assign(opener, { open: resolve })), opener);
}

/** A queue whose one worker is started by the first job, and so runs all later jobs in that job's context. */
function jobQueue() {
  const jobs = [];
  let isWorking = false;
  async function work() {
    isWorking = true;
    while (jobs.length > 0) await jobs.shift()();
  }
  return (job) =>
    new Promise((resolve, reject) => {
      jobs.push(() => job().then(resolve, reject));
      if (!isWorking) work();
    });
}

/** The first transaction uses the queue and then aborts. Meanwhile an unrelated caller has queued `job`. */
async function beside(store, job) {
  const enqueue = jobQueue();
  const [begun, queued, started] = [gate(), gate(), gate()];
  const first = store.transaction(async (tr) => {
    await tr.write('first', 'x');
    begun.open();
    await enqueue(() => queued);
    await started;
    await tr.list();
    await turn();
    refuse();
  });
  await begun;
  const second = enqueue(() => {
    started.open();
    return job();
  });
  queued.open();
  await expect(first).rejects.toBe(refusal);
  return second;
}

test.each([
  [{}, {}, {}],
  [{ join: false }, {}, { second: 'y' }],
  [{}, { join: false }, { second: 'y' }],
  [{ join: false }, { join: true }, {}],
])("in a store with %j, a queue's unrelated transaction with %j leaves %j", async (settings, options, left) => {
  const { root, store } = open({}, settings);
  await beside(store, () => store.transaction((tr) => tr.write('second', 'y'), options));
  expect(tree(root)).toEqual(left);
});

test("with join: false, a queue's unrelated rollback waits its turn", async () => {
  const { root, store } = open({}, { join: false });
  await store.transaction((tr) => tr.write('a', 'x'));
  expect(await beside(store, () => store.rollback())).toBe(true);
  expect(tree(root)).toEqual({});
});

test('a joined call whose signal has aborted does not run', async () => {
  const { store } = open();
  const body = vi.fn();
  const joining = () => store.transaction(body, { signal: AbortSignal.abort(refusal) });
  await expect(store.transaction(joining)).rejects.toBe(refusal);
  expect(body).not.toHaveBeenCalled();
});

test("what another store's finished transaction has started still joins the open one around both", async () => {
  const [outer, inner] = [open(), open()];
  const body = async () => {
    const resumed = gate();
    const { later } = await inner.store.transaction(() => ({
      later: resumed.then(() => outer.store.transaction((tr) => tr.write('a', 'x'), { timeout: 100 })),
    }));
    resumed.open();
    await later;
  };
  await outer.store.transaction(body);
  expect(tree(outer.root)).toEqual({ a: 'x' });
});

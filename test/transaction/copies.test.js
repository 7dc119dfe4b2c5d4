// tr.copyIn and view.copyOut on a disk. What both stores must do is in test/s3/store/both-stores.test.js.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import { describe, expect, test } from 'vitest';
import { modes } from '../support/modes.js';
import { scratch } from '../support/scratch.js';
import { failCalls, intercept } from '../support/seam.js';
import { treeOnDisk } from '../support/tree-on-disk.js';

/** Makes all under `folder` ignore case, for names that are stored in lower case. */
function ignoreCaseIn(folder) {
  const lower = (arg) => (`${arg}`.startsWith(folder) ? folder + arg.slice(folder.length).toLowerCase() : arg);
  intercept((_name, args, proceed) => proceed(...args.map((arg) => (typeof arg === 'string' ? lower(arg) : arg))));
}

describe.each(modes)('$name', ({ call, sync }) => {
  const twin = (method) => (sync ? `${method}Sync` : method);
  const open = (files) => new FileStore(scratch(files), { fsync: false });
  const copyIn = (store, ...args) => call(store, 'transaction', (tr) => tr[twin('copyIn')](...args));
  const copyOut = (store, ...args) => call(store, 'snapshot', (view) => view[twin('copyOut')](...args));

  test("one store's files move to another, without its state", async () => {
    const [from, to, out] = [open(), open(), scratch()];
    await from.transaction((tr) => Promise.all([tr.write('d/large', 'x'.repeat(2 ** 21)), tr.symlink('d', 'link')]));
    await copyIn(to, from.root);
    await copyOut(to, '.', out);
    expect([fs.readdirSync(out), treeOnDisk(out)]).toEqual([['d', 'link'], treeOnDisk(from.root)]);
  });

  test('a copy in replaces a symlink itself, and neither a folder nor a file by the other', async () => {
    const store = open({ target: 'kept', 'd/a': '' });
    fs.symlinkSync('target', join(store.root, 'link'));
    fs.symlinkSync('d', join(store.root, 'e'));
    const before = treeOnDisk(store.root);
    await expect(copyIn(store, scratch({ d: '' }))).rejects.toMatchObject({ code: 'EISDIR' });
    await expect(copyIn(store, scratch({ 'target/a': '' }))).rejects.toMatchObject({ code: 'ENOTDIR' });
    await expect(copyIn(store, scratch({ 'e/a': 'through' }))).rejects.toMatchObject({ code: 'ENOTDIR' });
    expect(treeOnDisk(store.root)).toEqual(before);
    await copyIn(store, scratch({ link: 'file' }));
    expect(treeOnDisk(store.root)).toEqual({ ...before, link: expect.stringMatching(/ file$/) });
  });

  test('a copy in refuses a missing folder, a FIFO, and a file that changes while it is read', async () => {
    const [store, from] = [open(), scratch({ a: 'old' })];
    await expect(copyIn(store, join(from, 'no'))).rejects.toMatchObject({ code: 'ENOENT', path: join(from, 'no') });
    execFileSync('mkfifo', [join(from, 'fifo')]);
    await expect(copyIn(store, from)).rejects.toMatchObject({ code: 'EXACTFS_NOT_A_FILE' });
    fs.rmSync(join(from, 'fifo'));
    intercept((name, _args, proceed) => {
      if (name === 'read') fs.writeFileSync(join(from, 'a'), 'longer');
      return proceed();
    });
    const body = (tr) => {
      fs.writeFileSync(join(from, 'a'), 'old');
      return tr[twin('copyIn')](from);
    };
    await expect(call(store, 'transaction', body)).rejects.toMatchObject({ code: 'EXACTFS_CHANGED' });
    expect(treeOnDisk(store.root)).toEqual({});
  });

  test('a copy out that fails leaves the folder as it was', async () => {
    const [store, out] = [open({ a: 'new', 'd/b': 'new', 'd/c': 'full' }), scratch({ a: 'old' })];
    const before = treeOnDisk(out);
    await expect(copyOut(store, 'missing', out)).rejects.toMatchObject({ code: 'ENOENT' });
    await expect(copyOut(store, 'a', out)).rejects.toMatchObject({ code: 'ENOTDIR' });
    await expect(copyOut(store, '.', out, { signal: AbortSignal.abort('stop') })).rejects.toBe('stop');
    await expect(copyOut(store, '.', out, { dryRun: true })).rejects.toMatchObject({
      code: 'EXACTFS_INVALID_ARGUMENT',
    });
    failCalls('write', 'ENOSPC', (_fd, bytes) => `${Buffer.from(bytes)}` === 'full');
    await expect(copyOut(store, '.', out)).rejects.toMatchObject({ code: 'ENOSPC', path: join(out, 'd/c') });
    expect(treeOnDisk(out)).toEqual(before);
  });

  test('a symlink and a folder that the local disk takes for one name do not lead out of it', async () => {
    const [store, out, outside] = [open({ 'd/planted': '' }), scratch(), scratch()];
    fs.symlinkSync(outside, join(store.root, 'D'));
    ignoreCaseIn(out);
    await expect(copyOut(store, '.', out)).rejects.toMatchObject({ code: 'EEXIST' });
    expect([fs.readdirSync(out), fs.readdirSync(outside)]).toEqual([[], []]);
  });

  test("two names that the store's disk takes for one are not copied in", async () => {
    const store = open({ twin: 'old' });
    const from = scratch({ twin: 'one', TWIN: 'two' });
    await copyIn(open(), from);
    ignoreCaseIn(store.root);
    await expect(copyIn(store, from)).rejects.toMatchObject({ code: 'EEXIST' });
    expect(fs.readFileSync(join(store.root, 'twin'), 'utf8')).toBe('old');
  });
});

test('half a copy is not committed, even if its error is caught', async () => {
  const store = new FileStore(scratch({ 'd/b/kept': '' }));
  const copying = store.transaction((tr) => tr.copyIn(scratch({ a: '', 'd/b': '' })).catch(() => {}));
  await expect(copying).rejects.toMatchObject({ code: 'EXACTFS_ABORTED' });
  expect(fs.existsSync(join(store.root, 'a'))).toBe(false);
});

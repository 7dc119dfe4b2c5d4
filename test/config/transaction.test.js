import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import { configFile } from 'exactfs/config';
import { S3Store } from 'exactfs/s3';
import { describe, expect, test } from 'vitest';
import { servers } from '../s3/support/buckets.js';
import { modes } from '../support/modes.js';
import { scratch } from '../support/scratch.js';

const PACKAGE = '{\n\t"version": "1.0.0" // ours\n}\n';

function project(files) {
  const root = scratch(files);
  const open = (name, options) => configFile(join(root, name), { fsync: false, ...options });
  return {
    root,
    open,
    store: new FileStore(root, { fsync: false }),
    text: (name) => fs.readFileSync(join(root, name), 'utf8'),
  };
}

test('a release changes twelve files together, with a dry run and undo', async () => {
  const names = Array.from({ length: 12 }, (_, index) => `packages/${index}/package.json`);
  const { store, open, text } = project(Object.fromEntries(names.map((name) => [name, PACKAGE])));
  const files = names.map((name) => open(name));
  const versions = () => [...new Set(files.map((file) => file.getSync().version))];
  async function release(transaction) {
    await Promise.all(files.map((file) => file.set('version', '2.0.0', { transaction })));
    expect([versions(), await files[0].get({ transaction })]).toEqual([['1.0.0'], { version: '2.0.0' }]);
    return transaction.changes().length;
  }
  expect(await store.transaction(release, { dryRun: true })).toBe(12);
  await expect(store.transaction((tr) => release(tr).then(() => JSON.parse('?')))).rejects.toThrow(SyntaxError);
  await store.transaction(release);
  expect([versions(), text(names[11])]).toEqual([['2.0.0'], PACKAGE.replace('1.0.0', '2.0.0')]);
  await store.rollback();
  expect([versions(), text(names[11])]).toEqual([['1.0.0'], PACKAGE]);
});

describe.each(modes)('$name', ({ call }) => {
  test('layers in the store are read as the transaction has them, and the others from the disk', async () => {
    const { store, open, text } = project({ 'base.json': '{"a":1}' });
    const home = configFile(join(scratch({ 'user.json': '{"b":1}' }), 'user.json'), { defaults: open('base.json') });
    const top = open('new/top.json', { defaults: home, mode: 0o600 });
    await store.transaction(async (transaction) => {
      transaction.writeSync('base.json', '{"a":2}');
      expect(await call(top, 'update', (draft) => Object.assign(draft, { c: draft.a }), { transaction })).toEqual({
        a: 2,
        b: 1,
        c: 2,
      });
      expect([await call(top, 'origin', 'c', { transaction }), await call(top, 'origin', 'c')]).toEqual([
        top.path,
        undefined,
      ]);
      await expect(call(home, 'unset', 'b', { transaction })).rejects.toMatchObject({ code: 'EXACTFS_OUTSIDE_ROOT' });
    });
    expect([text('new/top.json'), fs.statSync(top.path).mode & 0o777]).toEqual(['{\n  "c": 2\n}\n', 0o600]);
  });

  test('a migration is a part of the transaction, and runs once', async () => {
    const { store, open, text } = project({ s: '{"runs":0}' });
    const settings = open('s', { migrations: { 1: (draft) => draft.runs++ } });
    const body = async (transaction) => [
      await call(settings, 'get', { transaction }),
      await call(settings, 'get', { transaction }),
    ];
    expect(await store.transaction(body, { dryRun: true })).toEqual(Array(2).fill({ runs: 1, version: 1 }));
    expect(text('s')).toBe('{"runs":0}');
  });
});

test('updates of one file at once lose nothing and keep their order, by whatever name', async () => {
  const { root, store, open, text } = project({ s: '{"list":[]}' });
  const link = join(scratch(), 'link');
  fs.symlinkSync(root, link);
  const files = [open('s'), open('s'), configFile(join(link, 's'))];
  const items = Array.from({ length: 30 }, (_, index) => index);
  await store.transaction(async (transaction) => {
    const updates = items.map((item) =>
      files[item % 3].update(async (draft) => draft.list.push(await item), { transaction }),
    );
    expect(() => files[0].setSync('a', 1, { transaction })).toThrow('await that first');
    expect(await files[0].get({ transaction })).toEqual({ list: items });
    await Promise.all(updates);
  });
  expect(JSON.parse(text('s'))).toEqual({ list: items });
});

describe.each(servers)('in an S3Store on $name', ({ bucketOf }) => {
  test('a relative path is a name in the store, and two hosts lose no update', async (context) => {
    const { open } = await bucketOf(context);
    const hosts = [0, 1].map(() => new S3Store(open({ cache: false })));
    await hosts[0].transaction((tr) => tr.write('site/settings.yaml', 'runs: 0 # so far\n'));
    const local = project({ 'user.json': '{"step":2}' }).open('user.json');
    const settings = configFile('site/settings.yaml', { format: 'yaml', defaults: local });
    const count = (transaction) =>
      settings.update((draft) => Object.assign(draft, { runs: draft.runs + draft.step }), { transaction });
    await Promise.all(hosts.map((store) => store.transaction((tr) => Promise.all([count(tr), count(tr)]))));
    const text = () => hosts[1].snapshot((view) => view.read('site/settings.yaml', 'utf8'));
    expect([await text(), fs.existsSync('site')]).toEqual(['runs: 8 # so far\n', false]);

    await hosts[0].transaction(async (transaction) => {
      const origins = await Promise.all(['runs', 'step'].map((key) => settings.origin(key, { transaction })));
      expect(origins).toEqual(['site/settings.yaml', local.path]);
      await expect(local.set('step', 1, { transaction })).rejects.toMatchObject({ code: 'EXACTFS_OUTSIDE_ROOT' });
      expect(await settings.unset('runs', { transaction })).toEqual({ step: 2 });
    });
    await hosts[1].rollback();
    expect(await text()).toBe('runs: 8 # so far\n');
  });
});

test('one file can be two layers, as when a project is the home folder', async () => {
  const { store, open } = project({ s: '{"a":1}' });
  const settings = open('s', { defaults: open('s') });
  expect(await store.transaction((transaction) => settings.set('b', 2, { transaction }))).toEqual({ a: 1, b: 2 });
  expect(await settings.set('c', 3)).toEqual({ a: 1, b: 2, c: 3 });
});

test('no other write is overwritten, in the transaction or outside it', async () => {
  const { store, open, text } = project({ s: '{}' });
  const settings = open('s');
  const inside = (transaction) =>
    settings.update((draft) => transaction.write('s', '{"b":1}').then(() => Object.assign(draft, { a: 1 })), {
      transaction,
    });
  const outside = (transaction) => settings.set('a', 1, { transaction }).then(() => settings.set('b', 1));
  for (const body of [inside, outside])
    await expect(store.transaction(body)).rejects.toMatchObject({ code: 'EXACTFS_CHANGED' });
  expect(JSON.parse(text('s'))).toEqual({ b: 1 });
});

test('a call that would quietly miss its transaction is refused', async () => {
  const { store, open, root } = project({ s: '{}' });
  const settings = open('s');
  const ended = await store.transaction(async (transaction) => {
    await expect(settings.set('a', 1, transaction)).rejects.toThrow('options must be { transaction: tr }');
    await expect(settings.set('a', 1, { transaction: store })).rejects.toThrow('transaction must be');
    await expect(settings.reset({ transaction })).rejects.toThrow("the option 'transaction' of reset");
    expect(() => open('s', { transaction })).toThrow("the option 'transaction' of configFile");
    const nested = () => settings.set('b', 1, { transaction, timeout: 10 });
    await expect(settings.update(nested, { transaction })).rejects.toMatchObject({ code: 'EXACTFS_LOCK_TIMEOUT' });
    return transaction;
  });
  await expect(settings.set('a', 1, { transaction: ended })).rejects.toMatchObject({ code: 'EXACTFS_CLOSED' });
  expect(fs.readFileSync(join(root, 's'), 'utf8')).toBe('{}');
});

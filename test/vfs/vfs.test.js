import fs from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { Vfs } from 'exactfs';
import { describe, expect, test } from 'vitest';
import { oneLongSecond } from '../store/support/clock.js';
import { exactStat, tree } from '../store/support/tree.js';
import { modes } from '../support/modes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { failCalls, recordCalls } from '../support/seam.js';

describe.each(modes)('$name', ({ call }) => {
  test('every operation works under a root that it makes as it goes', async () => {
    runsOn('posix');
    const vfs = new Vfs(join(scratch(), 'root'));
    expect([await call(vfs, 'read', 'a'), await call(vfs, 'list'), (await call(vfs, 'stat', 'a')).exists]).toEqual([
      undefined,
      [],
      false,
    ]);
    await call(vfs, 'write', 'x/y/a', '6162', { encoding: 'hex', mode: 0o640 });
    await call(vfs, 'append', 'x/y/a', 'cd');
    await call(vfs, 'append', 'logs/new', ['1', '2']);
    await call(vfs, 'copy', 'x/y/a', 'copies/b');
    await call(vfs, 'truncate', 'x/y/a', 3);
    await call(vfs, 'rename', 'x/y/a', 'z/c');
    for (const name of ['x/y', 'x', 'missing']) await call(vfs, 'remove', name);
    expect(tree(vfs.root)).toEqual({ 'logs/new': '12', 'copies/b': 'abcd', 'z/c': 'abc' });
    expect([await call(vfs, 'list'), (await call(vfs, 'stat', 'z/../z/c')).size]).toEqual([['copies', 'logs', 'z'], 3]);
    expect([await call(vfs, 'read', 'z/c'), exactStat(vfs.root, 'copies/b').mode]).toEqual([
      Buffer.from('abc'),
      0o100640n,
    ]);
  });

  test('open gives an atomic file for w, and one to read or change in place otherwise', async () => {
    const vfs = new Vfs(scratch());
    const whole = await call(vfs, 'open', 'sub/a', 'w');
    await call(whole, 'write', 'abcdef');
    await call(whole, 'commit');
    const file = await call(vfs, 'open', 'sub/a', 'r+');
    await call(file, 'write', 'XY', 1);
    await call(file, 'truncate', 5);
    expect((await call(file, 'read', 0, 99)).toString()).toBe('aXYde');
    for (let count = 0; count < 2; count++) await call(file, 'close');
    await expect(call(file, 'write', 'z')).rejects.toMatchObject({ code: 'EXACTFS_CLOSED' });
    await expect(call(vfs, 'open', 'none')).rejects.toMatchObject({ code: 'ENOENT', path: 'none' });
  });

  test.each([
    '../out/secret',
    'a/../../out/secret',
    '/etc/hostname',
    'nul\0',
    'door/secret',
    'door/new/file',
    'link',
    'dangling',
  ])('%j is refused by name', async (name) => {
    const base = scratch({ 'out/secret': 'safe', 'root/file': 'x' });
    const vfs = new Vfs(join(base, 'root'));
    for (const [link, target] of [
      ['door', '../out'],
      ['link', '../out/secret'],
      ['dangling', '../out/none'],
    ])
      fs.symlinkSync(target, join(vfs.root, link));
    const following = [
      ['read', name],
      ['write', name, 'x'],
      ['append', name, 'x'],
      ['open', name, 'a'],
      ['open', name, 'w'],
      ['copy', name, 'b'],
      ['copy', 'file', name],
      ['truncate', name],
      ['stat', name],
      ['list', name],
    ];
    // These act on a symlink itself, which is inside.
    const direct = /^(link|dangling)$/.test(name)
      ? []
      : [
          ['remove', name],
          ['rename', name, 'b'],
          ['rename', 'file', name],
        ];
    for (const operation of [...following, ...direct]) {
      const message = expect.stringContaining(name.replace('\0', '\\u0000'));
      await expect(call(vfs, ...operation)).rejects.toMatchObject({
        code: 'EXACTFS_OUTSIDE_ROOT',
        path: name,
        message,
      });
    }
    expect(tree(join(base, 'out'))).toEqual({ secret: 'safe' });
  });

  test('symlinks that stay inside are followed, also when the root is one', async () => {
    const base = scratch({ 'real/sub/a': '' });
    fs.symlinkSync('real', join(base, 'root'));
    fs.symlinkSync(join(base, 'root/sub/a'), join(base, 'real/link'));
    const vfs = new Vfs(join(base, 'root'));
    await call(vfs, 'write', 'link', 'through');
    await call(vfs, 'remove', 'link');
    expect(tree(join(base, 'real'))).toEqual({ 'sub/a': 'through' });
  });

  test.each([
    [['append', 'a', 'd'], 'abcd'],
    [['truncate', 'a', 1], 'a'],
    [['write', 'a', 'z'], 'z'],
  ])('%j leaves a hard link as it was', async (operation, content) => {
    const vfs = new Vfs(scratch({ a: 'abc' }));
    fs.linkSync(join(vfs.root, 'a'), join(vfs.root, 'backup'));
    await call(vfs, ...operation);
    expect(tree(vfs.root)).toEqual({ a: content, backup: 'abc' });
  });

  test.each([
    ['write', [['write', 'a', '1']]],
    ['copy', [['copy', 'other', 'a']]],
    [
      'rename',
      [
        ['write', 'b', '1'],
        ['rename', 'b', 'a'],
      ],
    ],
    [
      'truncate and append',
      [
        ['truncate', 'a'],
        ['append', 'a', '1'],
      ],
    ],
    [
      'remove and write',
      [
        ['remove', 'a'],
        ['write', 'a', '1'],
      ],
    ],
    [
      'move away and append',
      [
        ['rename', 'a', 'b'],
        ['append', 'a', '1'],
      ],
    ],
  ])('with checkAmbig, %s never repeats a stat; without it, it does', async (_, steps) => {
    const look = oneLongSecond();
    const distinct = async (checkAmbig) => {
      const vfs = new Vfs(scratch({ a: '0', other: '1' }), { checkAmbig, fsync: false });
      const seen = new Set([look(join(vfs.root, 'a'))]);
      for (let round = 0; round < 4; round++) {
        for (const step of steps) await call(vfs, ...step);
        seen.add(look(join(vfs.root, 'a')));
      }
      return seen.size;
    };
    expect([await distinct(true), await distinct(false)]).toEqual([5, 1]);
  });

  test("checkAmbig ignores EPERM on another user's file", async () => {
    oneLongSecond();
    const vfs = new Vfs(scratch({ a: 'abc', b: 'b' }), { checkAmbig: true });
    for (const name of ['futimes', 'utimes']) failCalls(name, 'EPERM');
    for (const step of [
      ['truncate', 'a', 1],
      ['append', 'a', 'z'],
      ['rename', 'a', 'b'],
    ])
      await call(vfs, ...step);
    expect(tree(vfs.root)).toEqual({ b: 'az' });
  });

  test('changes are synced by default: the file, and the folder whose entries changed', async () => {
    const vfs = new Vfs(scratch());
    const calls = recordCalls();
    const syncs = [];
    for (const step of [
      ['append', 'a', '1'],
      ['append', 'a', '2'],
      ['rename', 'a', 'b'],
      ['remove', 'b'],
      ['append', 'a', '1', { fsync: false }],
    ]) {
      await call(vfs, ...step);
      syncs.push(calls.splice(0).filter((name) => name === 'fsync').length);
    }
    expect(syncs).toEqual([2, 1, 1, 1, 0]);
  });
});

test('unawaited calls on one path take effect in order', async () => {
  const vfs = new Vfs(scratch(), { fsync: false });
  await Promise.all([
    vfs.write('a', Readable.from(['x'])),
    ...[...'0123456789'].map((digit) => vfs.append('a', digit)),
    vfs.rename('a', 'b'),
  ]);
  expect(tree(vfs.root)).toEqual({ b: 'x0123456789' });
});

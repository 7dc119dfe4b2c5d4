import fs from 'node:fs';
import { join } from 'node:path';
import { StatIndex } from 'exactfs';
import { expect, onTestFinished, test } from 'vitest';
import { changes, nextTick, put } from '../stat-index/support.js';
import { needs } from '../support/needs.js';
import { cli, projectRoot, start } from '../support/processes.js';
import { scratch } from '../support/scratch.js';

const json = async (...args) => JSON.parse((await cli([...args, '--json'])).stdout);

test('status lists what changed since record, and is silent about a clean tree', async () => {
  const root = scratch({ a: 'old', 'd/b': '1' });
  expect(await cli(['status', root])).toMatchObject({ code: 0, stdout: 'added       a\nadded       d/b\n' });
  expect(fs.readdirSync(root).sort()).toEqual(['a', 'd']);
  expect(await cli(['record', root])).toMatchObject({
    code: 0,
    stdout: 'recorded 2 added, 0 modified, 0 removed\n',
    stderr: '',
  });
  expect(await cli(['status', root, '--exit-code'])).toMatchObject({ code: 0, stdout: '', stderr: '' });
  put(root, 'a', 'new');
  put(root, 'c', '1');
  fs.rmSync(join(root, 'd/b'));
  const stdout = 'added       c\nmodified    a\nremoved     d/b\n';
  expect(await cli(['status', root])).toMatchObject({ code: 0, stdout });
  expect(await cli(['status', root, '--exit-code'])).toMatchObject({ code: 3, stdout });
  expect(await json('status', root)).toStrictEqual({ added: ['c'], modified: ['a'], removed: ['d/b'] });
});

test('paths narrow both commands, and a mistyped one is an error', async () => {
  const root = scratch({ a: '1', b: '2', 'd/c': '3' });
  expect(await json('record', root, 'a', 'd')).toStrictEqual(changes({ added: ['a', 'd/c'] }));
  fs.rmSync(join(root, 'd'), { recursive: true });
  expect(await json('status', root, 'd')).toStrictEqual(changes({ removed: ['d/c'] }));
  expect(await cli(['record', root, 'b', 'typo'])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("'typo'"),
  });
  fs.symlinkSync('.', join(root, 'link'));
  expect(await cli(['status', root, 'link/b'])).toMatchObject({ code: 0, stdout: 'unknown     link/b\n' });
  expect(await json('status', root, '../x')).toMatchObject({ error: { code: 'EXACTFS_OUTSIDE_ROOT' } });
  expect(StatIndex.openSync(root).paths()).toEqual(['a', 'd/c']);
});

test('status saves refreshed stats, unless the index is locked', async () => {
  const root = scratch({ a: '1' });
  await cli(['record', root]);
  put(root, 'a', '1');
  nextTick();
  const readsLeft = async () => {
    expect(await cli(['status', root])).toMatchObject({ code: 0, stdout: '' });
    const index = StatIndex.openSync(root);
    index.statusSync();
    return index.counters.filesRead;
  };
  fs.symlinkSync('elsewhere:1', join(root, '.exactfs-index.lock'));
  expect(await readsLeft()).toBe(1);
  fs.rmSync(join(root, '.exactfs-index.lock'));
  expect(await readsLeft()).toBe(0);
});

test('the index, the hash and the patterns can be chosen', async () => {
  const root = scratch({ a: 'hello\n', 'b.log': '1', 'out/c': '1' });
  const place = scratch({ patterns: '\ufeff*.log\r\n', wide: Buffer.from('\ufeff*.log', 'utf16le') });
  const file = join(place, 'index');
  const flags = ['--index', file, '--ignore', 'out/', '--ignore-file', join(place, 'patterns')];
  expect(await json('record', root, '--hash', 'git', ...flags)).toStrictEqual(changes({ added: ['a'] }));
  expect(await json('status', root, ...flags)).toStrictEqual(changes());
  expect(StatIndex.openSync(root, { file }).entry('a').hash).toBe('ce013625030ba8dba906f756967f9e9ca394464a');
  expect(await cli(['record', root, '--hash', 'md5'])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('md5'),
  });
  expect((await json('status', root, '--ignore-file', join(place, 'none'))).error.code).toBe('ENOENT');
  expect((await json('status', root, '--ignore-file', join(place, 'wide'))).error.code).toBe('EXACTFS_NOT_TEXT');
});

test('a damaged index exits with 5 until it is rebuilt', async () => {
  const root = scratch({ a: '1', '.exactfs-index': 'EXFS' });
  for (const command of ['status', 'record']) {
    expect(await cli([command, root])).toMatchObject({ code: 5, stderr: expect.stringContaining('record --rebuild') });
  }
  expect((await cli(['record', root, '--rebuild'])).code).toBe(0);
  expect(await json('status', root)).toStrictEqual(changes());
});

test('what cannot be read is listed, and needs attention', async (context) => {
  needs(context, 'linux');
  const root = scratch();
  // Root may read anything, but no one can reach a path longer than PATH_MAX. Nor can fs.rmSync, hence rm.
  const name = 'd'.repeat(250);
  await start(['bash', '-ec', `for i in {1..17}; do mkdir ${name}; cd ${name}; done`], { cwd: root }).ended;
  const results = [await cli(['status', root]), await cli(['record', root])];
  await start(['rm', '-rf', name], { cwd: root }).ended;
  for (const result of results)
    expect(result).toMatchObject({ code: 3, stdout: expect.stringMatching(/^unreadable {2}d/) });
});

test('names reach a terminal as text, and JSON as they are', async (context) => {
  needs(context, 'linux');
  const root = scratch({ '\x1b[2J\n\x9b': '1' });
  fs.writeFileSync(Buffer.from(`${root}/\xff`, 'latin1'), '1');
  expect((await cli(['status', root])).stdout).toBe('added       \\u001b[2J\\n\\u009b\nadded       \\udcff\n');
  expect((await json('status', root)).added).toEqual(['\x1b[2J\n\x9b', '\udcff']);
});

test('a terminal shows progress, which is wiped before the result', async (context) => {
  needs(context, 'linux', 'script');
  const env = {
    TERM: 'xterm',
    NODE: process.execPath,
    MAIN: `${projectRoot}dist/cli/main.js`,
    DIR: scratch({ a: '1' }),
  };
  const { stdout } = await start(['script', '-qec', '"$NODE" "$MAIN" record "$DIR"', '/dev/null'], { env }).ended;
  expect(stdout).toContain('\r\x1b[Kfound 1 files');
  expect(stdout).toContain('\r\x1b[Krecorded 1 added');
});

test("git's rules, links and a key have flags, and a status under another key destroys nothing", async () => {
  const root = scratch({ '.gitignore': '*.log\n', 'a.log': '1' });
  const outside = scratch({ b: '1' });
  fs.symlinkSync(outside, join(root, 'link'));
  const flags = ['--gitignore', '--follow-symlinks', '--key', 'v1'];
  const all = changes({ added: ['.gitignore', 'link/b'] });
  expect(await json('record', root, ...flags)).toStrictEqual(all);
  expect(await json('status', root, ...flags.with(-1, 'v2'))).toStrictEqual(all);
  expect((await cli(['status', root])).stderr).toContain('saved under another --key');
  expect((await cli(['status', root, ...flags])).stderr).toBe('');
  expect((await json('status', root, ...flags, '--include', 'a.log')).added).toEqual(['a.log']);
  put(outside, 'b', '2');
  expect(await json('status', root, ...flags)).toStrictEqual(changes({ modified: ['link/b'] }));
});

test('status --watch prints each new report, also after a record elsewhere', async () => {
  const root = scratch({ a: '1' });
  const watching = start([process.execPath, `${projectRoot}dist/cli/main.js`, 'status', root, '--watch', '--json']);
  onTestFinished(() => watching.kill());
  const next = async () => JSON.parse(await watching.line());
  expect(await next()).toStrictEqual(changes({ added: ['a'] }));
  const index = await StatIndex.open(root);
  await Promise.all([index.record(), index.save()]);
  expect(await next()).toStrictEqual(changes());
  fs.rmSync(join(root, 'a'));
  expect(await next()).toStrictEqual(changes({ removed: ['a'] }));
  fs.rmSync(root, { recursive: true });
  expect((await watching.ended).code).toBe(1);
});

// What a killed container, a renamed host, a copy, a sticky folder or a full disk leaves behind blocks no one.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import * as exactfs from 'exactfs';
import { describe, expect, test } from 'vitest';
import { failureOf, list } from '../io/support.js';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { cli, inChild, nodeCommand, start } from '../support/processes.js';
import { scratch } from '../support/scratch.js';
import { inContainer, leaveDeadLock, lockIn, started, stuckHolder, TIMEOUT } from './support.js';

/** The command of a process that prints `in`, or the code of its error. */
function taker(path, sync, options) {
  const take = async ({ exactfs }, path, sync, options) =>
    exactfs[sync ? 'withLockSync' : 'withLock'](path, () => 'in', options);
  return nodeCommand(`(...args) => (${take})(...args).catch(({ code }) => code)`, path, sync, options);
}

async function outcomeOf(command, options) {
  const { stdout, stderr } = await start(command, options).ended;
  return stderr || JSON.parse(stdout);
}

describe.each(modes)('$name', ({ call, sync }) => {
  const take = (path, timeout = 0) => call(exactfs, 'withLock', path, () => 'in', { timeout });

  test.for([false, true])(
    "a blocked container keeps its lock, and a killed one's replacement gets in (shared: %s)",
    async (shared, context) => {
      needs(context, 'mounts');
      // Longer than a socket's path may be.
      const { root, path } = lockIn(join(scratch({ [`${'d'.repeat(120)}/data`]: '' }), 'd'.repeat(120)));
      const holder = await started(inContainer('old', stuckHolder(path, { shared })));
      await expect(take(path, 100)).rejects.toThrow(/pid 1 on old\/.*That process is running/);
      expect(await call(exactfs, 'inspectLock', path)).toMatchObject({ state: 'alive', pid: 1, shared });
      await holder.kill();
      expect(await outcomeOf(inContainer('new', taker(path, sync, { timeout: 20_000 })))).toBe('in');
      expect(list(root)).toEqual(['data']);
    },
  );

  test.for([
    ['cp -a', 'cp -a "$0/." "$1"'],
    ['cp -r', 'cp -r "$0/." "$1"'],
    ['cp -al', 'cp -al "$0/." "$1"'],
    ['tar', 'tar -C "$0" -c . | tar -C "$1" -x'],
  ])('a lock that is copied with %s holds nothing, and the original still does', async ([, script], context) => {
    needs(context, 'linux');
    const [{ root, path }, copy] = [lockIn(), scratch()];
    const locks = [await exactfs.acquireLock(path), await exactfs.acquireLock(`${path}2`, { shared: true })];
    execFileSync('sh', ['-c', script, root, copy], { stdio: 'ignore' });
    expect([await take(join(copy, 'lock')), await take(join(copy, 'lock2')), list(copy)]).toEqual(['in', 'in', []]);
    for (const lock of locks) {
      expect(await exactfs.inspectLock(lock.path)).toMatchObject({ state: 'alive' });
      await lock.release();
    }
    expect([list(root), locks.map(({ signal }) => signal.aborted)]).toEqual([[], [false, false]]);
  });

  test('a lock that a backup puts back in its own folder holds nothing, though its maker lives', async (context) => {
    needs(context, 'linux');
    const [{ root, path }, backup] = [lockIn(), scratch()];
    await exactfs.withLock(path, () => execFileSync('cp', ['-a', `${root}/.`, backup]));
    await new Promise((resolve) => setTimeout(resolve, 20));
    execFileSync('cp', ['-a', `${backup}/.`, root]);
    expect(await take(path)).toBe('in');
  });

  test('in a sticky folder, other users get past a dead lock that they cannot remove, one at a time', async (context) => {
    needs(context, 'root');
    const { root, path } = lockIn();
    fs.chmodSync(root, 0o1777);
    const user = async ({ exactfs, fs }, uid, path, sync) => {
      process.umask(0o077);
      process.setuid(uid);
      try {
        await exactfs[sync ? 'acquireLockSync' : 'acquireLock'](path, { timeout: 100 });
        fs.writeSync(1, 'in\n');
      } catch ({ message }) {
        return message;
      }
      fs.readSync(0, Buffer.alloc(1));
    };
    const as = (uid) => started(nodeCommand(user, uid, path, sync));
    await (await as(5001)).kill();
    const second = await as(5002);
    expect([second.firstLine, (await as(5001)).firstLine]).toEqual([
      'in',
      expect.stringContaining(`held by pid ${second.child.pid} `),
    ]);
    await second.kill();
    const third = await as(5003);
    expect([third.firstLine, await exactfs.inspectLock(path)]).toMatchObject(['in', { pid: third.child.pid }]);
    await third.kill();
    expect([await take(path), list(root)]).toEqual(['in', []]);
  });
});

test('a folder that is renamed while its lock is held is not taken for a copy', async () => {
  const root = scratch({ 'a/data': '' });
  await started(stuckHolder(join(root, 'a/lock')));
  fs.renameSync(join(root, 'a'), join(root, 'b'));
  await expect(exactfs.acquireLock(join(root, 'b/lock'), { timeout: 0 })).rejects.toMatchObject(TIMEOUT);
});

test('a holder is known under another host name: kept while it lives, replaced once it is killed', async (context) => {
  needs(context, 'mounts');
  const { path } = lockIn();
  const holder = await started(['unshare', '-u', 'sh', '-c', 'hostname before; exec "$@"', 'sh', ...stuckHolder(path)]);
  expect(await exactfs.inspectLock(path)).toMatchObject({ state: 'alive', host: expect.stringMatching(/^before/) });
  await holder.kill();
  expect(await exactfs.withLock(path, () => 'in', { timeout: 0 })).toBe('in');
});

test("a lock of another kernel's is left to the command that the error gives, unless it is older than our boot", async (context) => {
  needs(context, 'mounts');
  const root = scratch({ boot: 'another boot id\n' });
  const elsewhere = (path) =>
    inContainer('far', [
      'sh',
      '-c',
      `mount --bind ${root}/boot /proc/sys/kernel/random/boot_id; exec "$@"`,
      'sh',
      ...stuckHolder(path),
    ]);
  const [fresh, old] = [join(root, "it's fresh"), join(root, 'old')];
  for (const path of [fresh, old]) await (await started(elsewhere(path))).kill();
  fs.utimesSync(old, 1, 1);
  expect(await exactfs.withLock(old, () => 'in', { timeout: 20_000 })).toBe('in');
  const [, words] = /run `exactfs (unlock --force .*)`/.exec(
    (await failureOf(exactfs.acquireLock(fresh, { timeout: 100 }))).message,
  );
  const args = execFileSync('sh', ['-c', `printf '%s\\n' ${words}`], { encoding: 'utf8' })
    .trimEnd()
    .split('\n');
  expect([(await cli(args)).code, list(root)]).toEqual([0, ['boot']]);
});

test('a container never robs the host, whose locks it can judge once the host has met a container there', async (context) => {
  needs(context, 'mounts');
  const { path } = lockIn();
  const other = await started(inContainer('first', stuckHolder(path)));
  const host = started(stuckHolder(path));
  while (!list(join(path, '..')).includes('.lock.exactfs-lock'))
    await new Promise((resolve) => setTimeout(resolve, 10));
  await other.kill();
  const holder = await host;
  expect(await outcomeOf(inContainer('second', taker(path, false, { timeout: 100 })))).toBe(TIMEOUT.code);
  await holder.kill();
  expect(await outcomeOf(inContainer('second', taker(path, false, { timeout: 20_000 })))).toBe('in');
});

test('in a container, many locks take few descriptors, and a long sync job still shows that it lives', async (context) => {
  needs(context, 'mounts');
  const root = scratch();
  const job = ({ exactfs, fs }, root) => {
    const descriptors = () => fs.readdirSync('/proc/self/fd').length;
    const before = descriptors();
    const locks = Array.from({ length: 100 }, (_, index) => exactfs.acquireLockSync(`${root}/${index}`));
    const counts = [descriptors() - before];
    for (const lock of locks.slice(0, -1)) lock.releaseSync();
    for (let count = 0; count < 5100; count++) exactfs.withLockSync(`${root}/again`, () => {});
    exactfs.acquireLockSync(`${root}/last`);
    fs.writeSync(1, `${counts}\n`);
    fs.readSync(0, Buffer.alloc(1));
  };
  const holder = await started(inContainer('busy', nodeCommand(job, root)));
  expect(Number(holder.firstLine)).toBeLessThan(20);
  const states = () => ['99', 'last'].map((name) => exactfs.inspectLockSync(join(root, name)).state);
  expect(states()).toEqual(['alive', 'alive']);
  await holder.kill();
  await expect.poll(states, { timeout: 20_000 }).toEqual(['dead', 'dead']);
});

test('a lock whose text a power cut took is judged by its witness', async (context) => {
  needs(context, 'linux');
  const { root, path } = lockIn();
  const holder = await started(stuckHolder(path));
  fs.truncateSync(path);
  fs.utimesSync(path, 1, 1);
  await expect(exactfs.acquireLock(path, { timeout: 0 })).rejects.toMatchObject(TIMEOUT);
  await holder.kill();
  expect([await exactfs.withLock(path, () => 'in', { timeout: 0 }), list(root)]).toEqual(['in', []]);
});

test('a full disk can be locked', async (context) => {
  needs(context, 'mounts');
  const root = join(scratch(), 'full');
  const fillAndLock = ({ exactfs, fs }, root) => {
    try {
      fs.writeFileSync(`${root}/filler`, Buffer.alloc(1e6));
    } catch ({ code }) {
      return [
        code,
        ...[false, true].map((shared) => exactfs.withLockSync(`${root}/lock`, () => 'in', { shared })),
        fs.readdirSync(root),
      ];
    }
  };
  expect(await inChild(fillAndLock, [root], { mount: ['small tmpfs', root] })).toEqual([
    'ENOSPC',
    'in',
    'in',
    ['filler'],
  ]);
});

test("Node's permission model allows locks, and a dead holder is replaced", async () => {
  const { root, path } = lockIn();
  const flag = process.allowedNodeEnvironmentFlags.has('--permission') ? '--permission' : '--experimental-permission';
  const sandboxed = ([node, ...args]) => [
    node,
    flag,
    '--no-warnings',
    '--allow-fs-read=*',
    `--allow-fs-write=${root}/*`,
    ...args,
  ];
  await (await started(sandboxed(stuckHolder(path)))).kill();
  for (const shared of [false, true])
    expect(await outcomeOf(sandboxed(taker(path, shared, { shared, timeout: 0 })))).toBe('in');
  expect(list(root)).toEqual([]);
});

test('fs.cp copies a folder with a lock in it, following links', async () => {
  const [{ root, path }, copy] = [lockIn(), scratch()];
  await leaveDeadLock(path);
  // In a container a lock has a socket, which fs.cp must be told to pass over.
  const filter = fs.readdirSync(root).some((name) => name.endsWith('-sock'))
    ? (name) => !name.endsWith('-sock')
    : undefined;
  fs.cpSync(root, copy, { recursive: true, dereference: true, filter });
  expect(list(copy)).toContain('lock');
});

test("in a sticky folder, the error for another user's stale heartbeat lock says who must run what", async (context) => {
  needs(context, 'root');
  const { root, path } = lockIn();
  fs.chmodSync(root, 0o1777);
  fs.mkdirSync(path);
  fs.chownSync(path, 5001, 5001);
  fs.utimesSync(path, 1, 1);
  const take = ({ exactfs }, path) =>
    process.setuid(5002) ?? exactfs.acquireLock(path, { protocol: 'heartbeat' }).catch(({ message }) => message);
  expect(await inChild(take, [path])).toContain(
    `only user 5001 or root may remove it, with \`exactfs unlock --force ${path}\``,
  );
});

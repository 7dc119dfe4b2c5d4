// Each part of a proof of death is needed. A witness's name is rewritten here to be that of another system's holder.
import fs from 'node:fs';
import { uptime } from 'node:os';
import { join } from 'node:path';
import * as exactfs from 'exactfs';
import { describe, expect, test } from 'vitest';
import { self } from '../../lib/io/identity.ts';
import { clearIfDead } from '../../lib/lock/owner/exclusive.ts';
import { socketOf } from '../../lib/lock/owner/witness.ts';
import { runSync } from '../../lib/tasks/task.ts';
import { list, until } from '../io/support.js';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { scratch } from '../support/scratch.js';
import { failCalls, intercept } from '../support/seam.js';
import { leaveDeadLock, lockIn, onNetworkDisk, started, stuckHolder, TIMEOUT } from './support.js';

const [BOOT, NAMESPACES, FLAGS, FOLDER, INODE, BIRTH] = [2, 3, 4, 5, 6, 7];
/** The text of a lock whose holder's pid is in no one's use. */
const DEAD = `${self().hostName}:999999999`;

/** Gives the witness in `root` other fields in its name, and gives its new path. */
function rewriteWitness(root, change) {
  const name = list(root).find((each) => each.startsWith('.lock1-'));
  const fields = name.split('-');
  change(fields);
  fs.renameSync(join(root, name), join(root, fields.join('-')));
  return join(root, fields.join('-'));
}

/** Makes the lock at `path` that of pid 7 on a host of another name. Gives the new path of its witness. */
function renameHost(root, path) {
  fs.writeFileSync(path, 'container/1:7');
  return rewriteWitness(root, (fields) => fields.splice(-6, 2, fields.at(-6).replace(/\w{8}$/, '00000000'), '7'));
}

describe.each(modes)('$name', ({ call }) => {
  const stateOf = async (path) => (await call(exactfs, 'inspectLock', path)).state;

  test('off Linux, a holder whose pid is in use is dead only if the uptime has run backwards', async () => {
    const { root, path } = lockIn();
    await started(stuckHolder(path));
    const madeAt = (seconds) => rewriteWitness(root, (fields) => fields.splice(BOOT, 1, `u${Math.floor(seconds)}`));
    madeAt(uptime());
    expect(await stateOf(path)).toBe('alive');
    madeAt(uptime() + 1000);
    expect(await stateOf(path)).toBe('dead');
  });

  test('a silent socket proves nothing if only one side sees it through an overlay', async (context) => {
    needs(context, 'linux');
    const { root, path } = lockIn();
    await leaveDeadLock(path);
    renameHost(root, path);
    const witness = rewriteWitness(root, (fields) => {
      fields[NAMESPACES] = 'other';
      fields[FLAGS] += 's';
    });
    fs.writeFileSync(socketOf(witness), '');
    expect(await stateOf(path)).toBe('dead');
    rewriteWitness(root, (fields) => {
      fields[FLAGS] = fields[FLAGS].includes('o') ? fields[FLAGS].replace('o', '') : `${fields[FLAGS]}o`;
    });
    expect(await stateOf(path)).toBe('unknown');
  });

  test("without hard links, a caller claims a free name, and never someone's empty file", async () => {
    const { path } = lockIn();
    let claims = 0;
    failCalls('link', 'EPERM');
    intercept((name, args, proceed) => {
      if (name === 'rename' && /\/\.lock1(-\w+){3}-n/.test(args[1])) claims++;
      return proceed();
    });
    await call(exactfs, 'withLock', path, () => {});
    expect(claims).toBe(1);
    fs.writeFileSync(path, '');
    await expect(call(exactfs, 'acquireLock', path, { timeout: 0 })).rejects.toMatchObject(TIMEOUT);
    expect(claims).toBe(1);
  });

  test('without hard links, the claim goes before the lock', async () => {
    const { root, path } = lockIn();
    const claims = [];
    failCalls('link', 'EPERM');
    intercept((name, args, proceed) => {
      if (name === 'unlink' && args[0] === path)
        claims.push(list(root).some((each) => /^\.lock1(-\w+){3}-n/.test(each)));
      return proceed();
    });
    await call(exactfs, 'withLock', path, () => {});
    expect(claims).toEqual([false]);
  });

  test('without hard links, one who loses the name at the last instant waits', async () => {
    const { path } = lockIn();
    failCalls('link', 'EPERM');
    intercept((name, args, proceed) => {
      if (name === 'open' && args[0] === path && args[1] === 'wx') fs.writeFileSync(path, 'elsewhere:7');
      return proceed();
    });
    await expect(call(exactfs, 'acquireLock', path, { timeout: 0 })).rejects.toMatchObject(TIMEOUT);
    expect(fs.readFileSync(path, 'utf8')).toBe('elsewhere:7');
  });

  test('a refused link is not taken as made because a backup has given the witness a second name', async () => {
    const { path } = lockIn();
    const backup = scratch();
    fs.writeFileSync(path, 'elsewhere:7');
    intercept((name, args, proceed) => {
      if (name === 'link') fs.linkSync(args[0], join(backup, `${list(backup).length}`));
      return proceed();
    });
    await expect(call(exactfs, 'acquireLock', path, { timeout: 0 })).rejects.toMatchObject(TIMEOUT);
    expect(list(backup)).not.toEqual([]);
  });

  test('where stats show neither links nor inodes, the answer to the link decides', async () => {
    const { path } = lockIn();
    intercept((name, _args, proceed) => {
      const result = proceed();
      return /statExact/.test(name) && result?.isFile() ? Object.assign(result, { ino: 1n, nlink: 1n }) : result;
    });
    expect(await call(exactfs, 'withLock', path, () => 'in', { timeout: 0 })).toBe('in');
    fs.writeFileSync(path, 'elsewhere:7');
    await expect(call(exactfs, 'acquireLock', path, { timeout: 0 })).rejects.toMatchObject(TIMEOUT);
  });

  test('a holder whose pid means nothing here is dead only with every part of a proof', async (context) => {
    needs(context, 'linux');
    const { root, path } = lockIn();
    await leaveDeadLock(path);
    fs.writeFileSync(socketOf(renameHost(root, path)), '');
    const original = list(root)
      .find((each) => each.startsWith('.lock1-'))
      .split('-');
    const stateWith = (flags, changes = {}) => {
      const all = { [NAMESPACES]: 'other', [FLAGS]: original[FLAGS].replace(/[ls]/g, '') + flags, ...changes };
      rewriteWitness(root, (fields) => Object.assign(fields, original, all));
      return stateOf(path);
    };
    const otherBoot = { [BOOT]: 'other' };
    expect(await stateWith('l', { [NAMESPACES]: original[NAMESPACES] }), 'the host was renamed').toBe('dead');
    expect(await stateWith('ls'), 'a silent socket').toBe('dead');
    expect(await stateWith('l'), 'no socket').toBe('unknown');
    expect(await stateWith('s'), 'made over a network').toBe('unknown');
    expect(await stateWith('ls', otherBoot), 'made since our boot, by another kernel').toBe('unknown');
    expect(await stateWith('l', { ...otherBoot, [FOLDER]: 'other' }), 'another device number').toBe('unknown');
    const renumbered = { [INODE]: '1', [BIRTH]: original[BIRTH].replace(/^\w+/, '1') };
    expect(await stateWith('', renumbered), "another host's view of the file").toBe('unknown');
    fs.utimesSync(path, 1, 1);
    expect(await stateWith('l'), 'old, but of this boot').toBe('unknown');
    expect(await stateWith('ls', otherBoot), 'made before our boot').toBe('dead');
    expect(await stateWith('l', otherBoot), 'the same, without a socket').toBe(self().inContainer ? 'unknown' : 'dead');
    onNetworkDisk();
    expect(await stateWith('ls'), 'seen over a network').toBe('unknown');
  });

  test("a live holder's lock is taken for a copy only on proof", async (context) => {
    needs(context, 'linux');
    const { root, path } = lockIn();
    await started(stuckHolder(path));
    rewriteWitness(root, (fields) => fields.splice(INODE, 1, '1'));
    expect(await stateOf(path), 'another inode on a local disk').toBe('dead');
    rewriteWitness(root, (fields) => fields.splice(FLAGS, 1, fields[FLAGS].replace('l', '')));
    expect(await stateOf(path), 'another inode where they may change').toBe('alive');
  });

  test("a witness in release 0.1's form keeps a live holder's lock", async () => {
    const { root, path } = lockIn();
    await started(stuckHolder(path));
    const name = list(root).find((each) => each.startsWith('.lock1-'));
    fs.renameSync(join(root, name), join(root, name.replace(/^\.[^.]+/, '.lock')));
    expect(await stateOf(path)).toBe('alive');
  });

  test('a dead lock is left to the one who holds its break lock', async () => {
    const { path } = lockIn();
    fs.writeFileSync(path, DEAD);
    fs.writeFileSync(`${path}.break`, 'elsewhere:7');
    await expect(call(exactfs, 'acquireLock', path, { timeout: 0 })).rejects.toMatchObject(TIMEOUT);
    expect(fs.readFileSync(path, 'utf8')).toBe(DEAD);
  });

  test('behind a dead lock that it may not remove, a store commits only while that lock stands', async () => {
    const root = scratch({ '.exactfs/lock': DEAD });
    const path = join(root, '.exactfs/lock');
    const store = new exactfs.FileStore(root, { timeout: 0 });
    failCalls('unlink', 'EPERM', (name) => name === path);
    await call(store, 'transaction', (tr) => tr.writeSync('a', 'one'));
    const robbed = call(store, 'transaction', (tr) => {
      tr.writeSync('a', 'two');
      fs.writeFileSync(`${path}.next`, 'elsewhere:7');
      fs.renameSync(`${path}.next`, path);
    });
    await expect(robbed).rejects.toMatchObject({ code: 'EXACTFS_LOCK_LOST' });
    expect(fs.readFileSync(join(root, 'a'), 'utf8')).toBe('one');
  });

  test("a dead reader's lock that may not be removed is passed, but only once no reader can join it", async () => {
    const { path } = lockIn();
    await leaveDeadLock(path, { shared: true });
    const enter = () => call(exactfs, 'withLock', path, () => 'in', { timeout: 0 });
    failCalls('unlink', 'EPERM', (name) => name === path);
    const restore = failCalls('rmdir', 'EPERM');
    await expect(enter()).rejects.toMatchObject(TIMEOUT);
    restore();
    expect(await enter()).toBe('in');
  });
});

test('one who only clears a dead lock, and may not remove it, does not keep its break lock', async () => {
  const { path } = lockIn();
  await leaveDeadLock(path);
  failCalls('unlink', 'EPERM', (name) => name === path);
  runSync(clearIfDead(path));
  expect([fs.existsSync(path), fs.existsSync(`${path}.break`)]).toEqual([true, false]);
});

test('a waiter notices that the holder is killed during its wait', async () => {
  const { root, path } = lockIn();
  const holder = await started(stuckHolder(path));
  const waiting = exactfs.withLock(path, () => 'in', { timeout: Number.POSITIVE_INFINITY });
  await until(() => list(root).includes('.lock.exactfs-lock'));
  await holder.kill();
  expect(await waiting).toBe('in');
});

// Each part of a proof of death is needed. A witness's name is rewritten here to be that of another system's holder.
import fs from 'node:fs';
import { uptime } from 'node:os';
import { join } from 'node:path';
import * as exactfs from 'exactfs';
import { describe, expect, test } from 'vitest';
import { clearIfDead } from '../../lib/lock/owner/exclusive.ts';
import { socketOf } from '../../lib/lock/owner/witness.ts';
import { runSync } from '../../lib/tasks/task.ts';
import { list, until } from '../io/support.js';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { failCalls, intercept } from '../support/seam.js';
import { leaveDeadLock, lockIn, started, stuckHolder, TIMEOUT } from './support.js';

const [BOOT, NAMESPACES, FLAGS] = [2, 3, 4];

/** Gives the witness in `root` other fields in its name, and gives its new path. */
function rewriteWitness(root, change) {
  const name = list(root).find((each) => each.startsWith('.lock1-'));
  const fields = name.split('-');
  change(fields);
  fs.renameSync(join(root, name), join(root, fields.join('-')));
  return join(root, fields.join('-'));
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
    fs.writeFileSync(path, 'container/1:7');
    const witness = rewriteWitness(root, (fields) => {
      fields[NAMESPACES] = 'other';
      fields[FLAGS] += 's';
      fields.splice(-6, 2, fields.at(-6).replace(/\w{8}$/, '00000000'), '7');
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

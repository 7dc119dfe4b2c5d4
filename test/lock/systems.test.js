// Locks as macOS and Windows see them. The processes are real; what Node says of the system is replaced.
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { needs } from '../support/needs.js';
import { inChild, nodeCommand } from '../support/processes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { started } from './support.js';

/** Runs in a child. `began` moves the process's start, and `powershell` is what that prints. */
async function act(_, verb, path, { platform = 'darwin', name = 'mac', uptime = 1000, began = 0, dev, powershell }) {
  const [fs, os, { performance }, programs] = ['fs', 'os', 'perf_hooks', 'child_process'].map(process.getBuiltinModule);
  Object.defineProperty(process, 'platform', { value: platform });
  Object.defineProperty(performance, 'timeOrigin', { value: performance.timeOrigin + began });
  Object.assign(os, { hostname: () => name, uptime: () => uptime });
  if (powershell !== undefined) programs.execFileSync = () => `${powershell}\r\n`;
  for (const kind of ['statSync', 'lstatSync', 'fstatSync']) {
    const real = fs[kind];
    fs[kind] = (file, options) => {
      const stats = real(file, options);
      if (stats) stats.dev = stats.dev.constructor(dev ?? 0x1000010);
      return stats;
    };
  }
  const exactfs = process.getBuiltinModule('module').createRequire(`${process.cwd()}/`)('./dist/index.cjs');
  if (verb === 'inspect') return exactfs.inspectLockSync(path).state;
  if (verb === 'take') return exactfs.withLock(path, () => 'taken', { timeout: 20_000 });
  exactfs.acquireLockSync(path);
  fs.writeSync(1, `${process.pid}\n`);
  fs.readSync(0, Buffer.alloc(1));
}

const stateOf = (path, system = {}) => inChild(act, ['inspect', path, system]);

/** A live holder, whose lock looks `age` seconds old. */
async function holding(context, system = {}, age = 10, under = []) {
  needs(context, 'linux', '/bin/ps');
  const path = join(scratch(), 'lock');
  const holder = await started([...under, ...nodeCommand(act, 'hold', path, system)]);
  fs.utimesSync(path, Date.now() / 1000 - age, Date.now() / 1000 - age);
  return { path, holder };
}

describe('on simulated macOS', () => {
  test("the host's new name changes nothing, unless the folder is on a network", async (context) => {
    const { path, holder } = await holding(context, { name: 'at-home' });
    expect(await stateOf(path, { name: 'at-work' })).toBe('alive');
    await holder.kill();
    expect(await stateOf(path, { name: 'another-mac', dev: 0x36000002 })).toBe('unknown');
    expect(await inChild(act, ['take', path, { name: 'at-work' }])).toBe('taken');
  });

  test('a lock whose pid has gone to a later process is taken over', async (context) => {
    const { path } = await holding(context, { began: -86_400_000 });
    expect(await inChild(act, ['take', path, { uptime: 5000 }])).toBe('taken');
  });

  test('a clock that is set forward robs no one', async (context) => {
    const { path } = await holding(context, {}, 86_400);
    expect(await stateOf(path)).toBe('unknown');
  });

  test('a zombie is dead', async (context) => {
    runsOn('linux');
    // `sleep` becomes the holder's parent, and never collects it.
    const { path, holder } = await holding(context, {}, 10, ['sh', '-c', 'exec 3<&0; "$@" <&3 & exec sleep 600', 'sh']);
    const pid = Number(holder.firstLine);
    expect(await stateOf(path)).toBe('alive');
    process.kill(pid, 'SIGKILL');
    expect(await inChild(act, ['take', path, {}])).toBe('taken');
    expect(fs.readFileSync(`/proc/${pid}/stat`, 'utf8')).toContain(') Z ');
  });
});

test('on simulated Windows, PowerShell tells a holder from a later process, or else the uptime raises a doubt', async (context) => {
  runsOn('posix');
  const windows = { platform: 'win32' };
  const { path } = await holding(context, windows, 100);
  const startedAt = (offset) => new Date(Date.now() + offset).toISOString().replace('Z', '0000Z');
  expect(await stateOf(path, { ...windows, powershell: startedAt(-600_000) })).toBe('alive');
  expect(await stateOf(path, { ...windows, powershell: startedAt(600_000) })).toBe('dead');
  fs.utimesSync(path, 1e9, 1e9);
  expect(await stateOf(path, { ...windows, powershell: '' })).toBe('unknown');
});

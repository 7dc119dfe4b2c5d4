// What NFS and SMB answer only by bad luck, injected. The conformance suite runs on the real ones.
import fs from 'node:fs';
import { join } from 'node:path';
import * as exactfs from 'exactfs';
import { describe, expect, test } from 'vitest';
import { host } from '../../lib/io/system.ts';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { scratch } from '../support/scratch.js';
import { intercept, osFailure, override, recordCalls } from '../support/seam.js';
import { list, oneFile, read } from './support.js';

const NFS = 0x6969;

/** Has the library take every folder for one on NFS, with these mount options. */
function pretendNfs(context, options = 'rw') {
  needs(context, 'linux');
  intercept((name, _args, proceed) => {
    const result = proceed();
    if (name === 'statfs') result.type = NFS;
    // A network filesystem has the major number 0.
    if (result?.dev !== undefined) result.dev = result.dev.constructor(77);
    return result;
  });
  // A disk would refuse reads that are not whole blocks.
  intercept((name, [path, how, mode], proceed) =>
    name === 'open' && typeof how === 'number' ? proceed(path, how & ~fs.constants.O_DIRECT, mode) : proceed(),
  );
  const { procText } = host;
  const mount = `1 1 0:77 / / rw - nfs server:/ ${options}\n`;
  override(host, { procText: (name) => (name === 'self/mountinfo' ? mount : procText(name)) });
}

/** Makes each call of this name take effect, and then fail as its repetition would. Gives a list of those. */
function loseAnswers(target, code) {
  const lost = [];
  intercept((name, args, proceed) => {
    const result = proceed();
    if (name !== target) return result;
    lost.push(args);
    throw osFailure(code, name);
  });
  return lost;
}

/** Makes the first `times` reads fail with an error that Node has no name for. */
function failReads(errno, times) {
  let left = times;
  intercept((name, _args, proceed) => {
    if (name !== 'read' || left-- <= 0) return proceed();
    throw Object.assign(osFailure(`Unknown system error ${errno}`, name), { errno });
  });
}

describe.each(modes)('$name', ({ call, sync }) => {
  const suffix = sync ? 'Sync' : '';

  test.for([
    ['rename', 'ENOENT'],
    ['link', 'EEXIST'],
  ])('a %s that reports %s after it took effect fails nothing', async ([name, code], context) => {
    const { root, file } = oneFile();
    pretendNfs(context);
    const lost = loseAnswers(name, code);
    await call(exactfs, 'updateFile', file, (old) => `${old}er`);
    await call(exactfs, 'writeFileAtomic', join(root, 'only'), 'one', { flag: 'wx' });
    const store = new exactfs.FileStore(root);
    await call(store, 'transaction', (tr) => tr[`write${suffix}`]('file', 'newest'));
    expect(read(file)).toBe('newest');
    await call(store, 'rollback');
    expect([read(file), list(root), lost.length > 3]).toEqual(['older', ['.exactfs', 'file', 'only'], true]);
  });

  test('on any filesystem, a write whose rename has landed succeeds, and one whose temp file was removed fails', async () => {
    const { root, file } = oneFile();
    const remove = (temp) => fs.unlinkSync(temp);
    const removed = call(exactfs, 'writeFileAtomic', file, 'new', { tmpfileCreated: remove });
    await expect(removed).rejects.toThrow();
    loseAnswers('rename', 'ENOENT');
    await call(exactfs, 'writeFileAtomic', file, 'new');
    expect([read(file), list(root)]).toEqual(['new', ['file']]);
  });

  test.for([
    ['ESTALE', -116],
    ['EDEADLK', -35],
  ])('%s is waited out, or else named', async ([code, errno], context) => {
    needs(context, 'linux');
    const { root, file } = oneFile();
    const get = () =>
      call(
        exactfs.cachedFile(file, (it) => it.text()),
        'get',
      );
    const status = async () => call(await call(exactfs.StatIndex, 'open', root), 'record');
    failReads(errno, 1);
    expect(await get()).toBe('old');
    failReads(errno, 1);
    // To an index, a file that has gone stale was changed while it was read.
    expect(await status()).toMatchObject({ [code === 'ESTALE' ? 'unsettled' : 'added']: ['file'] });
    failReads(errno, Number.POSITIVE_INFINITY);
    await expect(get()).rejects.toMatchObject({ code, path: file });
    expect(await status()).toMatchObject({ [code === 'ESTALE' ? 'unsettled' : 'unreadable']: ['file'] });
  });

  test('a mount that hides the writes of other hosts is refused by name, for all but a plain write', async (context) => {
    const { root, file } = oneFile();
    pretendNfs(context, 'rw,nocto,hard');
    const refusal = { code: 'EXACTFS_UNSUPPORTED', message: expect.stringContaining('`nocto`') };
    await expect(call(exactfs, 'updateFile', file, () => 'lost')).rejects.toMatchObject(refusal);
    await expect(call(exactfs.cachedFile(file, String), 'get')).rejects.toMatchObject(refusal);
    await expect(call(new exactfs.FileStore(root), 'snapshot', () => {})).rejects.toMatchObject(refusal);
    await call(exactfs, 'writeFileAtomic', file, 'new');
    expect([read(file), list(root)]).toEqual(['new', ['file']]);
  });

  test('a local folder pays nothing beside one on a network', async (context) => {
    const [local, remote] = [scratch({ file: 'old' }), scratch()];
    const calls = recordCalls();
    async function callsOfUpdate() {
      calls.length = 0;
      await call(exactfs, 'writeFileAtomic', join(local, 'file'), 'new');
      return [...calls];
    }
    await callsOfUpdate();
    const before = await callsOfUpdate();
    needs(context, 'linux');
    intercept((name, [path], proceed) => (name === 'statfs' && path === remote ? { type: NFS } : proceed()));
    await call(exactfs, 'writeFileAtomic', join(remote, 'file'), 'new');
    expect(calls).toContain('link');
    await callsOfUpdate();
    expect(await callsOfUpdate()).toEqual(before);
  });
});

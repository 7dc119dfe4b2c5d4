// The same calls go to write-file-atomic and to us. docs/migration.md lists the differences that are pinned here.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { writeFileAtomic } from 'exactfs';
import dropIn from 'exactfs/write-file-atomic';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import theirs from 'write-file-atomic';
import { list } from '../io/support.js';
import { modes } from '../support/modes.js';
import { has, needs } from '../support/needs.js';
import { inChild } from '../support/processes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';

const setUps = {
  missing: () => {},
  plain: (path) => fs.writeFileSync(path, 'old'),
  private: (path) => fs.writeFileSync(path, 'old', { mode: 0o600 }),
  readOnly: (path) => fs.writeFileSync(path, 'old', { mode: 0o444 }),
  foreign(path) {
    fs.writeFileSync(path, 'old', { mode: 0o750 });
    if (has('root')) fs.chownSync(path, 5001, 5002);
  },
  link(path) {
    fs.writeFileSync(`${path}.real`, 'old', { mode: 0o640 });
    fs.symlinkSync('file.real', path);
  },
  folder: (path) => fs.mkdirSync(path),
};

function describeFolder(root) {
  return list(root).map((name) => {
    const stats = fs.lstatSync(join(root, name));
    const hex = stats.isFile() ? fs.readFileSync(join(root, name), 'hex') : undefined;
    return { name, mode: stats.mode.toString(8), uid: stats.uid, gid: stats.gid, hex };
  });
}

describe.each(modes)('$name', ({ sync }) => {
  /** What each library makes of one call. write-file-atomic changes its options, so each gets a copy. */
  async function both(setUp, data, options, name = 'file', ours = writeFileAtomic) {
    const results = {};
    for (const [who, library] of Object.entries({ ours, theirs })) {
      const root = scratch();
      setUp(join(root, 'file'));
      const given = typeof options === 'object' ? { ...options } : options;
      const write = async () => (sync ? library.sync : library)(join(root, name), data, given);
      results[who] = { outcome: await write().catch((error) => error.code), files: describeFolder(root) };
    }
    return results;
  }

  test.each([
    ['writeFileAtomic', writeFileAtomic],
    ['the drop-in', dropIn],
  ])('with %s, any data and options, on any ordinary target, leave the same files', async (_name, ours) => {
    runsOn('posix');
    const ifDropIn = (...values) => (ours === dropIn ? values : []);
    const encoding = fc.constantFrom('utf8', 'utf-8', 'utf16le', 'latin1', 'ascii', 'base64', ...ifDropIn('nonsense'));
    const options = fc.record(
      {
        encoding: fc.oneof(encoding, fc.constantFrom(null, undefined)),
        fsync: fc.constantFrom(false, false, true, undefined, ...ifDropIn(0, null, 'yes')),
        mode: fc.constantFrom(
          0o600,
          0o666,
          0o755,
          0o100640,
          '640',
          null,
          undefined,
          ...ifDropIn(0, ...(sync ? [false] : [])),
        ),
        chown: fc.constantFrom({ uid: 5003, gid: 5004 }, { uid: -1, gid: -1 }, null, undefined, ...ifDropIn(false)),
      },
      { requiredKeys: [] },
    );
    const data = fc.oneof(
      fc.string({ unit: 'binary' }),
      fc.uint8Array(),
      fc.uint8Array().map(Buffer.from),
      fc.integer(),
      fc.constantFrom(true, 5n, new Date(0), { toString: () => 'custom' }),
      ...ifDropIn(fc.constantFrom(undefined, null, {}, Number.NaN, Symbol('s')), fc.array(fc.string())),
    );
    const call = [fc.constantFrom(...Object.values(setUps)), data, fc.oneof(options, options, encoding, fc.constant())];
    await fc.assert(
      fc.asyncProperty(...call, async (...args) => {
        const results = await both(...args, 'file', ours);
        expect(results.ours).toEqual(results.theirs);
      }),
      { numRuns: 100, seed: 7 },
    );
  });

  test.each([
    ['missing/file', 'ENOENT'],
    ['file/below', 'ENOTDIR'],
  ])('%s fails with the same code', async (name, code) => {
    const results = await both(setUps.plain, 'new', undefined, name);
    expect(results.ours).toEqual({ ...results.theirs, outcome: code });
    expect(results.theirs.outcome).toBe(code);
  });

  test('tmpfileCreated gets an empty file before anything is written', async () => {
    const sizes = [];
    const look = (path) => void sizes.push(fs.statSync(path).size);
    const slowly = (path) => new Promise((resolve) => setTimeout(resolve, 20)).then(() => look(path));
    const results = await both(setUps.plain, 'new', { tmpfileCreated: sync ? look : slowly });
    expect([results.ours, sizes]).toEqual([results.theirs, [0, 0]]);
  });

  test('mode and chown set to false take the defaults, as their manual says but their code does not', async () => {
    const [fresh] = (await both(setUps.missing, 'new')).theirs.files;
    const results = await both(setUps.foreign, 'new', { mode: false, chown: false });
    expect(results.ours.files).toEqual([fresh]);
    expect(results.theirs.files[0].mode).toBe('100750');
    expect(results.theirs.outcome).toBe(sync ? undefined : 'ERR_INVALID_ARG_TYPE');
  });

  const hex = (text) => Buffer.from(text).toString('hex');
  test.each([
    ['undefined', undefined, '', 'old'],
    ['a plain object', {}, '[object Object]', 'old'],
    ['an array', ['a', 'b'], 'a,b', 'ab'],
    ['an ArrayBuffer', new Uint8Array([97]).buffer, '[object ArrayBuffer]', 'a'],
    ['a Uint16Array', new Uint16Array([0x6161, 0x6262]), 'aa', 'aabb'],
  ])('deliberately, %s is not written as they write it', async (_name, data, theirText, ourText) => {
    const results = await both(setUps.plain, data);
    expect([results.theirs.files[0].hex, results.ours.files[0].hex]).toEqual([hex(theirText), hex(ourText)]);
  });

  test.each([
    ['an ArrayBuffer', new Uint8Array([97]).buffer, 'a'],
    ['a Uint16Array', new Uint16Array([0x6161, 0x6262]), 'aabb'],
  ])('the drop-in too writes all of %s', async (_name, data, text) => {
    expect((await both(setUps.plain, data, undefined, 'file', dropIn)).ours.files[0].hex).toBe(hex(text));
  });

  test("the drop-in refuses flag 'a', where they destroy the old content", async () => {
    const { ours, theirs } = await both(setUps.plain, 'new', { flag: 'a' }, 'file', dropIn);
    expect([ours.outcome, ours.files[0].hex, theirs.files[0].hex]).toEqual([
      'EXACTFS_INVALID_ARGUMENT',
      hex('old'),
      hex('new'),
    ]);
  });

  test.each([writeFileAtomic, dropIn])(
    'deliberately, a dangling link is kept where they replace it (%#)',
    async (ours) => {
      const results = await both((path) => fs.symlinkSync('target', path), 'new', undefined, 'file', ours);
      expect(results.theirs.files.map(({ name }) => name)).toEqual(['file']);
      expect(results.ours.files.map(({ name }) => name)).toEqual(['file', 'target']);
    },
  );

  test('deliberately, a FIFO is refused where they replace it', async (context) => {
    runsOn('posix');
    needs(context, 'mkfifo');
    const results = await both((path) => execFileSync('mkfifo', [path]), 'new');
    expect([results.theirs.files[0].hex, results.ours.outcome]).toEqual([hex('new'), 'EXACTFS_NOT_A_FILE']);
  });

  test('deliberately, a short write fails where they publish what fitted', async () => {
    runsOn('posix');
    const root = scratch({ ours: 'old', theirs: 'old' });
    const cut = async ({ load }, root, who, sync) => {
      // Their exit hook would otherwise turn this signal, which Node ignores, into a kill.
      if (who === 'theirs') process.on('SIGXFSZ', () => {});
      const library = (await load(who === 'ours' ? 'exactfs/write-file-atomic' : 'write-file-atomic')).default;
      const write = async () => (sync ? library.sync : library)(`${root}/${who}`, Buffer.alloc(100_000));
      return (await write().catch(({ code }) => code)) ?? 'success';
    };
    const outcomes = ['ours', 'theirs'].map((who) => inChild(cut, [root, who, sync], { shell: 'ulimit -f 4' }));
    expect(await Promise.all(outcomes)).toEqual(['EFBIG', 'success']);
    expect(list(root).map((name) => fs.statSync(join(root, name)).size)).toEqual([3, 4096]);
  });

  test('chown set to false leaves the owner to the process, which only their async form does', async (context) => {
    needs(context, 'root');
    const results = await both(setUps.foreign, 'new', { chown: false });
    expect([results.ours.files[0].uid, results.theirs.files[0].uid]).toEqual([0, sync ? 5001 : 0]);
  });

  test('mode 0 is obeyed, which only their async form does', async (context) => {
    needs(context, 'root');
    const results = await both(setUps.private, 'new', { mode: 0 });
    expect([results.ours.files[0].mode, results.theirs.files[0].mode]).toEqual(['100000', sync ? '100600' : '100000']);
  });

  test('deliberately, the longest name works where they fail', async () => {
    const results = await both(setUps.missing, 'new', undefined, 'a'.repeat(255));
    expect([results.theirs.outcome, results.ours.outcome]).toEqual(['ENAMETOOLONG', undefined]);
  });
});

test("deliberately, the caller's options are not changed, so one file's mode cannot reach the next", async () => {
  runsOn('posix');
  const path = join(scratch(), 'file');
  setUps.private(path);
  const [ourOptions, theirOptions] = [{}, {}];
  await writeFileAtomic(path, 'new', ourOptions);
  await theirs(path, 'new', theirOptions);
  expect([ourOptions, theirOptions.mode]).toEqual([{}, 0o100600]);
});

test('deliberately, the sync form refuses a tmpfileCreated that it cannot wait for', () => {
  const path = join(scratch(), 'file');
  const options = { tmpfileCreated: async () => {} };
  theirs.sync(path, 'new', options);
  expect(() => writeFileAtomic.sync(path, 'new', options)).toThrow(/use the async form/);
});

test('deliberately, a callback is refused at once', () => {
  const path = join(scratch(), 'file');
  expect(() => writeFileAtomic(path, 'new', () => {})).toThrow(/returns a promise/);
  expect(() => writeFileAtomic(path, 'new', {}, () => {})).toThrow(/returns a promise/);
});

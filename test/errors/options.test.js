import * as exactfs from 'exactfs';
import dropIn from 'exactfs/write-file-atomic';
import { expect, onTestFinished, test, vi } from 'vitest';
import { WRITE_OPTIONS } from '../../lib/atomic/options.ts';
import { nearest } from '../../lib/errors/options.ts';
import { oneFile, read } from '../io/support.js';

function warnings() {
  const spy = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => spy.mockRestore());
  return () => spy.mock.calls.map(([message]) => message);
}

test('an unknown option is warned of once, with the nearest known one, and the write goes on', async () => {
  const { file } = oneFile();
  const seen = warnings();
  await exactfs.writeFileAtomic(file, 'one', { fsnyc: false });
  exactfs.writeFileAtomicSync(file, 'two', { fsnyc: false, fsync: false });
  expect([seen(), read(file)]).toEqual([[expect.stringMatching(/writeFileAtomic .*'fsnyc'.*'fsync'/)], 'two']);
});

test.each([
  ['async', (file, options) => exactfs.AtomicTempFile.open(file, options).then((handle) => handle.discard())],
  ['sync', (file, options) => exactfs.AtomicTempFile.openSync(file, options).discardSync()],
  ['dropIn', (file, options) => dropIn(file, 'new', options)],
])('so it is in the other writes (%s)', async (name, write) => {
  const seen = warnings();
  await write(oneFile().file, { [`${name}\u001b`]: 1, mode: 0o600 });
  expect(seen()).toEqual([expect.stringContaining(`'${name}\\u001b'`)]);
});

test.each([
  ['mkdirp', 'mkdir'],
  ['inplace', 'inPlace'],
  ['xattr', 'xattrs'],
  ['flags', 'flag'],
  ['mdoe', 'mode'],
])('the nearest to %s is %s', (typed, meant) => {
  expect(nearest(typed, Object.keys(WRITE_OPTIONS))).toBe(meant);
});

test.each([
  { dryRun: true },
  { dry_run: 1 },
  { ifMatch: '"etag"' },
  { IfNoneMatch: '*' },
  { overwrite: false },
  { errorOnExist: true },
  { append: true },
  { flags: 'wx' },
])('an unknown option that asks a write to hold back is refused each time: %j', async (options) => {
  const { file } = oneFile();
  const before = read(file);
  const refusal = { code: 'EXACTFS_INVALID_ARGUMENT', message: expect.stringContaining(Object.keys(options)[0]) };
  await expect(exactfs.writeFileAtomic(file, 'new', options)).rejects.toMatchObject(refusal);
  expect(() => exactfs.writeFileAtomicSync(file, 'new', options)).toThrow(expect.objectContaining(refusal));
  expect(read(file)).toBe(before);
});

test.each([{ dryRun: false }, { overwrite: true }, { ifMatch: undefined }, { flags: 'w' }])(
  'the same names are harmless where they ask for what happens anyway: %j',
  async (options) => {
    const { file } = oneFile();
    warnings();
    await exactfs.writeFileAtomic(file, 'new', options);
    expect(read(file)).toBe('new');
  },
);

import fs from 'node:fs';
import { join } from 'node:path';
import * as exactfs from 'exactfs';
import { describe, expect, test } from 'vitest';
import { list, oneFile, read } from '../io/support.js';
import { modes } from '../support/modes.js';
import { failCalls, intercept, osFailure } from '../support/seam.js';

const { O_WRONLY, O_CREAT, O_EXCL, O_TRUNC, O_APPEND } = fs.constants;

describe.each(modes)('$name', ({ call }) => {
  const write = (...args) => call(exactfs, 'writeFileAtomic', ...args);

  test.each(['wx', 'ax', 'wx+', O_WRONLY | O_CREAT | O_EXCL])(
    'flag %s makes a file, and replaces none',
    async (flag) => {
      const { root, file } = oneFile();
      await expect(write(file, 'old', { flag, skipUnchanged: true })).rejects.toMatchObject({
        code: 'EEXIST',
        path: file,
      });
      await write(join(root, 'new'), 'new', { flag });
      expect([list(root), read(join(root, 'new')), fs.statSync(join(root, 'new')).nlink]).toEqual([
        ['file', 'new'],
        'new',
        1,
      ]);
    },
  );

  test("'wx' does not follow a dangling symlink", async () => {
    const { root } = oneFile();
    fs.symlinkSync('nowhere', join(root, 'link'));
    await expect(write(join(root, 'link'), 'new', { flag: 'wx' })).rejects.toMatchObject({ code: 'EEXIST' });
    expect(list(root)).toEqual(['file', 'link']);
  });

  test.each([true, false])("'wx' keeps a file that appears during the write (hard links: %s)", async (hasLinks) => {
    const { root } = oneFile();
    const path = join(root, 'new');
    if (!hasLinks) failCalls('link', 'EPERM');
    const options = { flag: 'wx', tmpfileCreated: () => fs.writeFileSync(path, 'theirs') };
    await expect(write(path, 'ours', options)).rejects.toMatchObject({ code: 'EEXIST', path });
    expect([list(root), read(path)]).toEqual([['file', 'new'], 'theirs']);
  });

  test("'wx' knows its own link when the answer says that it failed", async () => {
    const { root } = oneFile();
    intercept((name, _args, proceed) => {
      const result = proceed();
      if (name === 'link') throw osFailure('EEXIST', name);
      return result;
    });
    await write(join(root, 'new'), 'ours', { flag: 'wx' });
    expect([list(root), read(join(root, 'new'))]).toEqual([['file', 'new'], 'ours']);
  });

  test.each(['a', 'a+', 'r+', 'nonsense', O_WRONLY | O_CREAT | O_APPEND, true])('flag %s is refused', async (flag) => {
    const { file } = oneFile();
    await expect(write(file, 'new', { flag })).rejects.toThrow(/flag must be .*'wx'/);
    expect(read(file)).toBe('old');
  });

  test.each(['w', 'w+', null, O_WRONLY | O_CREAT | O_TRUNC])('flag %s replaces the file', async (flag) => {
    const { file } = oneFile();
    await write(file, 'new', { flag });
    expect(read(file)).toBe('new');
  });
});

test("of many 'wx' writes at once, the first wins and each other one is told", async () => {
  const path = join(oneFile().root, 'new');
  const writes = Array.from({ length: 5 }, (_, index) => exactfs.writeFileAtomic(path, `${index}`, { flag: 'wx' }));
  const outcomes = (await Promise.allSettled(writes)).map(({ reason }) => reason?.code);
  expect([outcomes, read(path)]).toEqual([[undefined, 'EEXIST', 'EEXIST', 'EEXIST', 'EEXIST'], '0']);
});

// What `tr.fs` promises beyond giving the answers of `fs`, which differential.test.js checks.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join, relative } from 'node:path';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { pathToFileURL } from 'node:url';
import { FileStore } from 'exactfs';
import { describe, expect, test } from 'vitest';
import { runAsync } from '../../../lib/tasks/task.ts';
import { begin, runBody } from '../../../lib/transaction/lifecycle.ts';
import { memoryBase } from '../../draft/memory-base.js';
import { runsOn } from '../../support/runs-on.js';
import { scratch } from '../../support/scratch.js';
import { treeOnDisk } from '../../support/tree-on-disk.js';

function start(files = { a: 'one' }) {
  const root = scratch(files);
  const store = new FileStore(root, { fsync: false });
  const at = (name) => join(root, name);
  return { root, store, at, onDisk: (name) => fs.readFileSync(at(name), 'utf8') };
}

const failing = (code) => expect.objectContaining({ code });

describe('paths', () => {
  test('may be relative to the working folder, bytes or URLs', async () => {
    const { store, at } = start();
    await store.transaction((tr) => {
      tr.writeSync('a', 'two');
      for (const path of [relative('.', at('a')), Buffer.from(at('a')), pathToFileURL(at('a'))])
        expect(tr.fs.readFileSync(path, 'utf8')).toBe('two');
      expect(tr.fs.readFileSync('package.json')).toEqual(fs.readFileSync('package.json'));
      expect(() => tr.fs.readFileSync()).toThrow(failing('ERR_INVALID_ARG_TYPE'));
      expect(() => tr.fs.writeFileSync('', '')).toThrow(failing('ENOENT'));
      expect([tr.fs.existsSync(), tr.fs.existsSync('\0'), tr.fs.existsSync('/')]).toEqual([false, false, true]);
    });
  });

  test('outside the root can be read, and no call changes them', async () => {
    runsOn('posix');
    const { store, at } = start();
    const other = scratch({ file: 'theirs', 'folder/x': '' });
    fs.symlinkSync(other, at('out'));
    const before = treeOnDisk(other);
    await store.transaction(async ({ fs: drafted }) => {
      for (const top of [other, at('out')]) {
        const [file, free] = [join(top, 'file'), join(top, 'free')];
        expect(await drafted.createReadStream(file, 'utf8').toArray()).toEqual(['theirs']);
        expect(drafted.mkdirSync(join(top, 'folder'), { recursive: true })).toBeUndefined();
        // biome-ignore format: a table
        const changes = [
          ['writeFile', file, ''], ['appendFile', free, ''], ['open', file, 'r+'], ['truncate', file], ['unlink', file],
          ['rm', join(top, 'folder'), { recursive: true }], ['mkdir', join(free, 'x'), { recursive: true }], ['mkdtemp', free],
          ['rename', file, at('b')], ['rename', at('a'), free], ['copyFile', at('a'), file], ['cp', at('a'), free],
          ['symlink', 'a', free], ['chmod', file, 0], ['utimes', file, 0, 0], ['chown', file, -1, -1],
          ['fchmod', drafted.openSync(file), 0],
        ];
        for (const [name, ...args] of changes)
          expect(() => drafted[`${name}Sync`](...args), name).toThrow(failing('EXACTFS_OUTSIDE_ROOT'));
      }
      drafted.copyFileSync(join(other, 'file'), at('copy'));
    });
    expect(treeOnDisk(other)).toEqual(before);
    expect(fs.readFileSync(at('copy'), 'utf8')).toBe('theirs');
  });

  test("of the store's own state are not there, and cannot be made", async () => {
    const { root, store, at } = start();
    await store.transaction((tr) => {
      expect([tr.fs.readdirSync(root), tr.fs.existsSync(at('.exactfs'))]).toEqual([['a'], false]);
      expect(() => tr.fs.writeFileSync(at('.exactfs/x'), '')).toThrow(failing('EXACTFS_OUTSIDE_ROOT'));
      expect(() => tr.fs.rmSync(root, { recursive: true })).toThrow(failing('EBUSY'));
    });
  });

  test('start at the root of a store that is on no disk', async () => {
    const scope = begin(memoryBase({ 'd/a': '0123456789' }), { checkAmbig: false }, { outer: [], isDryRun: true });
    const body = async ({ fs: { promises, createReadStream } }) => {
      await promises.writeFile('/d/b', Readable.from(['0123', '456']));
      const parts = ['d/a', '/d/b'].map((path) => createReadStream(path, { start: 2, end: 4 }).toArray());
      const { size, mtime } = await promises.stat('/d/a');
      return [await promises.readdir('/', { recursive: true }), `${await Promise.all(parts)}`, size, mtime];
    };
    expect(await runAsync(runBody(scope, body))).toEqual([['d', 'd/a', 'd/b'], '234,234', 10, new Date(0)]);
  });
});

describe('stats', () => {
  test.each([false, true])(
    'are those of the disk until a change, and differ after each (bigint: %s)',
    async (bigint) => {
      const { root, store, at } = start();
      await store.transaction((tr) => {
        const stat = (name = 'a') => tr.fs.statSync(at(name), { bigint });
        const real = fs.statSync(at('a'), { bigint });
        expect(stat()).toBeInstanceOf(fs.Stats);
        for (const key of [...Object.keys(real), 'mtime']) expect(stat()[key], key).toEqual(real[key]);
        const seen = [stat()];
        for (const text of ['two', 'six', 'ten']) {
          tr.fs.writeFileSync(at('a'), text);
          const [last, now] = [seen.at(-1), stat()];
          expect([now.mtime > last.mtime, now.ctimeMs > last.ctimeMs, now.isFile()]).toEqual([true, true, true]);
          expect(stat()).toEqual(now);
          seen.push(now);
        }
        expect(new Set(seen.map(({ ino }) => BigInt(ino) % 2n ** 32n)).size).toBe(4);
        const folder = tr.fs.statSync(root);
        tr.renameSync('a', 'b');
        expect(stat('b')).toEqual(seen.at(-1));
        expect(tr.fs.statSync(root).mtimeMs).toBeGreaterThan(folder.mtimeMs);
        expect(tr.fs.statSync(root).ino).toBe(folder.ino);
        expect(tr.fs.statSync(at('a'), { throwIfNoEntry: false })).toBeUndefined();
        tr.fs.utimesSync(at('b'), 1, new Date(2000));
        expect([stat('b').atime, stat('b').mtime]).toEqual([new Date(1000), new Date(2000)]);
      });
    },
  );
});

describe('streams', () => {
  test('carry a large file through the draft, in whole or in part', async () => {
    const bytes = randomBytes(1_000_000);
    const { store, at } = start({ big: bytes });
    await store.transaction(async (tr) => {
      await pipeline(tr.fs.createReadStream(at('big')), tr.fs.createWriteStream(at('copy')));
      await pipeline(['patch'], tr.fs.createWriteStream(at('big'), { flags: 'r+', start: 500_000 }));
      const part = await tr.fs.createReadStream(at('big'), { start: 499_999, end: 500_005 }).toArray();
      expect(Buffer.concat(part)).toEqual(Buffer.from([bytes[499_999], ...Buffer.from('patch'), bytes[500_005]]));
      await tr.write('copy', tr.fs.createReadStream(at('copy'), { start: 1 }));
    });
    expect(fs.readFileSync(at('copy')).equals(bytes.subarray(1))).toBe(true);
    bytes.write('patch', 500_000);
    expect(fs.readFileSync(at('big')).equals(bytes)).toBe(true);
  });

  test('that have been ended are waited for', async () => {
    const { store, at, onDisk } = start();
    await store.transaction((tr) => {
      const stream = tr.fs.createWriteStream(at('a'));
      stream.write('tw');
      stream.end('o');
    });
    expect(onDisk('a')).toBe('two');
  });

  test.each([
    ['is left open', 'transaction', (create) => void create('a').write('half'), 'EXACTFS_ABORTED'],
    ['is in a Sync transaction', 'transactionSync', (create) => void create('a').end('x'), 'EXACTFS_ABORTED'],
    ['fails with no one listening', 'transaction', (create) => void create('no/a').end('x'), 'ENOENT'],
    ['fails after the body', 'transaction', (create) => void create('no/a').on('error', Boolean).end(), 'ENOENT'],
  ])('stop the commit if one %s', async (_, method, use, code) => {
    const { root, store, at } = start();
    const before = treeOnDisk(root);
    const body = (tr) => {
      tr.writeSync('b', '');
      use((name) => tr.fs.createWriteStream(at(name)));
    };
    await expect((async () => store[method](body))()).rejects.toMatchObject({ code });
    expect(treeOnDisk(root)).toEqual(before);
  });

  test('may fail if the body is told', async () => {
    const { store, at, onDisk } = start();
    await store.transaction(async (tr) => {
      await expect(pipeline(['x'], tr.fs.createWriteStream(at('no/a')))).rejects.toMatchObject({ code: 'ENOENT' });
      await tr.write('a', 'two');
    });
    expect(onDisk('a')).toBe('two');
  });

  test('are cut off quietly by an abort', async () => {
    const { store, at, onDisk } = start();
    let closed;
    const running = store.transaction((tr) => {
      const source = tr.fs.createReadStream(at('a'));
      source.pipe(tr.fs.createWriteStream(at('b')));
      closed = new Promise((resolve) => source.on('close', resolve));
      throw new Error('no');
    });
    await expect(running).rejects.toThrow('no');
    await closed;
    expect(onDisk('a')).toBe('one');
  });
});

test('Sync calls may be made while async ones are under way, and the commit waits for chains of callbacks', async () => {
  const { root, store, at, onDisk } = start();
  await store.transaction(({ fs: drafted }) => {
    for (let count = 0; count < 20; count++) drafted.appendFile(at('log'), 'x', () => {});
    drafted.readFile(at('a'), (_, bytes) =>
      drafted.mkdir(at('d'), () => drafted.writeFile(at('d/a'), bytes, () => {})),
    );
    drafted.appendFileSync(at('log'), 'y');
    expect(drafted.readdirSync(root)).toContain('log');
  });
  expect([[...onDisk('log')].sort().join(''), onDisk('d/a')]).toEqual([`${'x'.repeat(20)}y`, 'one']);
});

test('a failure that no one hears of stops the commit, and calls after the end are refused', async () => {
  const { store, at } = start();
  let kept;
  const running = store.transaction((tr) => {
    kept = tr.fs;
    void tr.fs.promises.writeFile(at('no/a'), '');
  });
  await expect(running).rejects.toMatchObject({ code: 'ENOENT', path: at('no/a') });
  expect(() => kept.existsSync(at('a'))).toThrow(failing('EXACTFS_CLOSED'));
  await expect(kept.promises.writeFile(at('a'), '')).rejects.toMatchObject({ code: 'EXACTFS_CLOSED' });
});

test.each([
  ['readFile', (drafted, path) => drafted.readFileSync(path)],
  ['a descriptor', (drafted, path) => drafted.readSync(drafted.openSync(path), Buffer.alloc(1))],
  ['copyFile', (drafted, path) => drafted.copyFileSync(path, `${path}.bak`)],
])("someone else's edit of a file that was read by %s is not overwritten", async (_, read) => {
  const { store, at, onDisk } = start();
  const running = store.transaction((tr) => {
    read(tr.fs, at('a'));
    fs.writeFileSync(at('a'), 'own');
    tr.fs.writeFileSync(at('a'), 'mine');
  });
  await expect(running).rejects.toMatchObject({ code: 'EXACTFS_CHANGED' });
  expect(onDisk('a')).toBe('own');
});

test('the same bytes are no change, by whichever call they come', async () => {
  const { store, at } = start({ a: 'one', b: 'one', 'd/c': 'one', 'e/c': 'one' });
  await store.transaction(async (tr) => {
    await pipeline(['o', 'ne'], tr.fs.createWriteStream(at('a')));
    tr.fs.copyFileSync(at('a'), at('b'));
    tr.fs.rmSync(at('e'), { recursive: true });
    tr.fs.cpSync(at('d'), at('e'), { recursive: true });
    expect(tr.changes()).toEqual([]);
  });
});

test('a FileHandle and a Dir work as those of fs do', async () => {
  runsOn('posix');
  const use = async ({ promises }, top) => {
    const handle = await promises.open(join(top, 'a'), 'r+');
    const seen = [await handle.write('ONE\ntw'), await handle.writev([Buffer.from('o'), Buffer.from('\n!')])];
    await promises.rename(join(top, 'a'), join(top, 'b'));
    await handle.truncate(8);
    await handle.chmod(0o600);
    await handle.sync();
    seen.push(await handle.read({ buffer: Buffer.alloc(3), position: 4 }), (await handle.stat()).size);
    seen.push(await handle.readv([Buffer.alloc(2), Buffer.alloc(9), Buffer.alloc(1)], 1));
    for await (const line of handle.readLines({ start: 0 })) seen.push(line);
    await handle.close();
    seen.push(handle.fd, await handle.stat().catch(({ code }) => code));
    const temp = await promises.mkdtemp(join(top, 't-'));
    await promises.writeFile(join(temp, 'x'), ['a', 'b']);
    for await (const entry of await promises.opendir(temp)) seen.push(entry.name, entry instanceof fs.Dirent);
    await promises.rename(temp, join(top, 'temp'));
    return JSON.stringify(seen);
  };
  const [{ root, store }, twin] = [start(), start().root];
  expect(await store.transaction((tr) => use(tr.fs, root))).toBe(await use(fs, twin));
  expect(treeOnDisk(root)).toEqual(treeOnDisk(twin));
});

test.each([
  ['d', 'new/place', { recursive: true, verbatimSymlinks: true }],
  ['d', 'e', { recursive: true, dereference: true }],
  ['d', 'e', { recursive: true, force: false, filter: async (from) => !from.endsWith('link') }],
  ['d/a', 'e/a', { force: false, errorOnExist: true }],
  ['d', 'x', {}],
  ['d', 'd/sub/x', { recursive: true }],
  ['d', 'e/a', { recursive: true }],
  ['none', 'x', {}],
])('cp of %s to %s with %o does what that of fs does', async (from, to, options) => {
  runsOn('posix');
  const [drafted, real] = [0, 1].map(() => start({ 'd/a': 'new', 'd/sub/b': 'b', 'e/a': 'old' }));
  for (const { at } of [drafted, real]) {
    fs.symlinkSync('a', at('d/link'));
    fs.chmodSync(at('d/sub'), 0o750);
    fs.chmodSync(at('d/a'), 0o755);
  }
  const copy = ({ promises }, { at }) => promises.cp(at(from), at(to), options).catch(({ code }) => code);
  expect(await drafted.store.transaction((tr) => copy(tr.fs, drafted))).toBe(await copy(fs, real));
  expect(treeOnDisk(drafted.root)).toEqual(treeOnDisk(real.root));
});

test('every function of fs is there, and those that a draft cannot serve say so', async () => {
  runsOn('posix');
  const { store, at } = start();
  await store.transaction(async ({ fs: drafted }) => {
    const functionsOf = (on) => Object.keys(on).filter((name) => /^[a-z]/.test(name) && typeof on[name] === 'function');
    expect(functionsOf(drafted)).toEqual(expect.arrayContaining(functionsOf(fs)));
    expect(functionsOf(drafted.promises).sort()).toEqual(functionsOf(fs.promises).sort());
    expect(() => drafted.linkSync(at('a'), at('b'))).toThrow(/^ENOSYS: a transaction has no such call, link/);
    expect(() => drafted.watch(at('a'), () => {})).toThrow(failing('ENOSYS'));
    await expect(drafted.promises.link(at('a'), at('b'))).rejects.toMatchObject({ code: 'ENOSYS' });
    expect(await new Promise((resolve) => drafted.link(at('a'), at('b'), resolve))).toMatchObject({ code: 'ENOSYS' });
    expect(() => drafted.chownSync(at('a'), 54321, -1)).toThrow(failing('EPERM'));
    expect(() => drafted.accessSync(at('a'), fs.constants.X_OK)).toThrow(failing('EACCES'));
    drafted.chmodSync(at('a'), 0o700);
    drafted.accessSync(at('a'), fs.constants.X_OK);
  });
});

test('the source of a write and the filter of a copy may look at the files that they are about', async () => {
  const { store, at, onDisk } = start();
  await store.transaction(async (tr) => {
    async function* doubled() {
      yield (await tr.read('a', 'utf8')).repeat(2);
    }
    await tr.fs.promises.writeFile(at('a'), doubled());
    await tr.fs.promises.cp(at('a'), at('b'), { filter: () => tr.stat('a') });
  });
  expect(onDisk('b')).toBe('oneone');
});

test('a descriptor keeps working after other programs have run, and no call meets the files half way', async () => {
  const { store, at, onDisk } = start({ 'd/a': 'one', gone: 'gone' });
  await store.transaction(async (tr) => {
    const [log, gone] = [tr.fs.openSync(at('d/log'), 'a'), tr.fs.openSync(at('gone'))];
    tr.fs.writeSync(log, 'before ');
    tr.fs.renameSync(at('d'), at('e'));
    tr.fs.unlinkSync(at('gone'));
    const running = tr.external('.', async () => {
      fs.appendFileSync(at('e/log'), 'program ');
      fs.writeFileSync(at('gone'), 'another');
      await tr.fs.promises.writeFile(at('inner'), await tr.fs.promises.readFile(at('e/a')));
    });
    expect(() => tr.fs.writeSync(log, 'lost')).toThrow(failing('EXACTFS_NOT_SYNC'));
    expect(await tr.fs.promises.readFile(at('e/a'), 'utf8')).toBe('one');
    await running;
    tr.fs.writeSync(log, 'after');
    expect(() => tr.fs.readFileSync(gone)).toThrow(failing('ESTALE'));
  });
  expect([onDisk('e/log'), onDisk('inner')]).toEqual(['before program after', 'one']);
});

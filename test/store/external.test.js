// Other programs inside a transaction: what they do is part of it, and undoing it loses nobody's work.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { FileStore } from 'exactfs';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { modes } from '../support/modes.js';
import { needs } from '../support/needs.js';
import { runsOn } from '../support/runs-on.js';
import { coarseClock, failCalls, intercept } from '../support/seam.js';
import { treeOnDisk } from '../support/tree-on-disk.js';
import { open } from './support/open.js';
import { exactStat, transact, tree } from './support/tree.js';

const sh = (root, script) => () => void execFileSync('sh', ['-ec', script], { cwd: root });
const texts = (paths = []) => paths.map((path) => fs.readFileSync(path, 'utf8')).sort();
const shown = (changes) => changes.map(({ type, path, from }) => `${type} ${from ? `${from} > ` : ''}${path}`);
const changes = (tr) => shown(tr.changes());
const failure = (running) =>
  running.then(
    () => expect.fail('it succeeded'),
    (error) => error,
  );
const fail = () => {
  throw new Error('failed');
};

const FILES = {
  edited: 'old',
  replaced: 'old',
  removed: 'old',
  moved: 'moved',
  run: '',
  'dir/deep/f': 'f',
  'junk/f': 'j',
};
const EVERYTHING = `printf new >edited; printf NEW >t; mv t replaced; rm removed; mv moved dir/moved; chmod +x run
  mv dir lib; rm -r junk; mkdir empty; ln -s edited link; printf added >added`;

let warn;
beforeEach(() => {
  warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
});

describe.each(modes)('$name', ({ sync, call }) => {
  const run = (store, ...steps) => transact(store, sync, steps);

  test('all that a program does is seen by reads, changes, validators and the history, and is rolled back', async () => {
    const { root, store } = open(FILES);
    const before = treeOnDisk(root);
    let validated;
    const [, , result, read, listed] = await run(
      store,
      ['write', 'staged', 'staged'],
      (tr) => tr.addValidator(() => (validated = changes(tr))),
      ['external', '.', () => sh(root, EVERYTHING)() ?? fs.readFileSync(join(root, 'staged'), 'utf8')],
      ['read', 'edited', 'utf8'],
      changes,
    );
    expect([result, read, validated]).toEqual(['staged', 'new', listed]);
    expect(listed).toEqual([
      ...['added added', 'modified edited', 'added empty', 'removed junk', 'renamed dir > lib'],
      ...[
        'renamed moved > lib/moved',
        'added link',
        'removed removed',
        'modified replaced',
        'modified run',
        'added staged',
      ],
    ]);
    expect((await call(store, 'history'))[0].files).toHaveLength(13);
    const after = treeOnDisk(root);
    const { rolledBack } = await call(store, 'rollback', { details: true });
    expect(treeOnDisk(root)).toEqual(before);
    expect(texts(rolledBack.saved.filter((path) => !path.includes('link')))).toEqual(['NEW', 'added', 'new']);
    expect([await call(store, 'redo'), treeOnDisk(root)]).toEqual([true, after]);
  });

  test('a throw restores the scope, saves what it displaces, says where, and moves no mtime back', async () => {
    const { root, store } = open(FILES);
    const before = treeOnDisk(root);
    const work = () => sh(root, `${EVERYTHING}; touch -d tomorrow edited; exit 3`)();
    const error = await failure(run(store, ['write', 'edited', 'staged'], ['external', '.', work]));
    expect([error.status, treeOnDisk(root), await call(store, 'history')]).toEqual([3, before, []]);
    expect(texts(error.saved.filter((path) => !path.includes('link')))).toEqual(['NEW', 'added', 'new']);
    expect(error.saved.every((path) => path.startsWith(error.savedIn))).toBe(true);
    expect(Number(exactStat(root, 'edited').mtimeMs)).toBeGreaterThan(Date.now() + 3600_000);
    expect(warn).not.toHaveBeenCalled();
  });

  test('a failure of the work aborts, even if the body catches it', async () => {
    const { root, store } = open({ a: 'old' });
    const caught = (tr) => {
      if (!sync) return tr.external('a', sh(root, 'printf half >a; false')).catch(() => {});
      expect(() => tr.externalSync('a', sh(root, 'printf half >a; false'))).toThrow();
    };
    const error = await failure(run(store, caught));
    expect([error.code, tree(root), texts(error.saved)]).toEqual(['EXACTFS_ABORTED', { a: 'old' }, ['half']]);
  });

  test('in a dry run the work runs and is undone, and a callback or else a warning says where it went', async () => {
    const { root, store } = open({ a: 'old' });
    let told;
    const steps = [['external', '.', sh(root, 'printf new >a')], changes];
    expect((await transact(store, sync, steps, { dryRun: true }))[1]).toEqual(['modified a']);
    expect(warn.mock.calls[0][0]).toMatch(/a\.saved/);
    await transact(store, sync, [...steps, (tr) => tr.afterAbort((displaced) => (told = displaced))], { dryRun: true });
    expect([tree(root), texts(told.saved), warn.mock.calls.length]).toEqual([{ a: 'old' }, ['new'], 1]);
    expect(fs.readFileSync(join(root, '.exactfs/.gitignore'), 'utf8')).toBe('*\n');
  });

  test('a snapshot meanwhile gives the state before', async () => {
    const { root, store } = open(FILES);
    const look = () =>
      store.snapshotSync((view) => [
        ...['', 'dir', 'dir/deep', 'junk', 'lib'].map((folder) => view.listSync(folder || '.')),
        ...[...Object.keys(FILES), 'added', 'staged'].map((name) => view.readSync(name, 'utf8')),
        ...['run', 'junk', 'empty', 'edited'].map((name) => JSON.stringify(view.statSync(name))),
      ]);
    const before = look();
    const seen = await run(
      store,
      ['write', 'staged', ''],
      ['append', 'edited', ' and more'],
      ['external', '.', () => sh(root, EVERYTHING)() ?? look()],
      look,
      ['external', ['lib', 'edited'], () => sh(root, 'rm -r lib edited')() ?? look()],
    );
    expect(seen.slice(2)).toEqual([before, before, before]);
    expect(look()).not.toEqual(before);
  });

  test('several calls, with calls of tr between, have one net effect', async () => {
    const { root, store } = open({ a: 'a', back: 'same', log: '1', 'dist/x': 'x', 'dist/y': 'y' });
    const before = treeOnDisk(root);
    const results = await run(
      store,
      ['write', 'back', 'other'],
      ['write', 'new', '1'],
      ['append', 'log', '2'],
      ['remove', 'dist', { recursive: true }],
      ['external', '.', sh(root, 'printf same >back; printf 2 >>new; chmod +x new; mv a b; printf t >temp')],
      ['rename', 'b', 'c'],
      ['remove', 'temp'],
      ['append', 'log', '3'],
      ['append', 'new', '3'],
      ['external', 'dist', sh(root, 'mkdir dist; printf x >dist/x; printf Y >dist/y')],
      changes,
    );
    expect(results.at(-1)).toEqual(['renamed a > c', 'modified dist/y', 'modified log', 'added new']);
    expect(tree(root)).toEqual({ c: 'a', back: 'same', log: '123', new: '123', 'dist/x': 'x', 'dist/y': 'Y' });
    expect((await call(store, 'history'))[0].files).toEqual(['a', 'c', 'dist/y', 'log', 'new']);
    expect([await call(store, 'rollback'), treeOnDisk(root)]).toEqual([true, before]);
  });

  test('work that rewrites the same content, or changes a staged file back, takes no place in the history', async () => {
    const { root, store } = open({ a: 'a', 'dist/x': 'x' });
    const rebuild = sh(root, 'rm -r dist; mkdir dist; printf x >dist/x; printf a >a');
    expect((await run(store, ['write', 'a', 'A'], ['external', '.', rebuild], changes))[2]).toEqual([]);
    expect([tree(root), await call(store, 'history')]).toEqual([{ a: 'a', 'dist/x': 'x' }, []]);
  });

  test('an edit that keeps size and times is noticed, where a plain stat misses it', async () => {
    const stat = coarseClock({ tick: 3600_000 });
    const { root, store } = open({ a: 'one' });
    await run(store, ['external', '.', () => {}]);
    const look = () => JSON.stringify(['size', 'mtimeMs', 'ctimeMs', 'ino'].map((key) => stat(join(root, 'a'))[key]));
    const seen = look();
    fs.writeFileSync(join(root, 'a'), 'two');
    await failure(run(store, ['external', '.', sh(root, 'printf six >a')], () => expect(look()).toBe(seen), fail));
    expect(tree(root)).toEqual({ a: 'two' });
  });

  test('what is ignored, or in .git or .hg at any depth, is left alone, but not the files of a nested repository', async (context) => {
    needs(context, 'git');
    const files = {
      '.gitignore': '*.log\nout/\n',
      'a.log': '1',
      'out/x': '1',
      'skip/x': '1',
      'sub/x': '1',
      'sub/.hg/x': '1',
    };
    const { root, store } = open(files);
    sh(root, 'git init -q; git init -q sub')();
    const work = sh(
      root,
      'rm .gitignore; for f in a.log out/x skip/x sub/x sub/.hg/x .git/x sub/.git/x; do printf 2 >$f; done',
    );
    const error = await failure(run(store, ['external', '.', work, { gitignore: true, ignore: ['/skip'] }], fail));
    expect(tree(root)).toMatchObject({ ...files, 'a.log': '2', 'out/x': '2', 'skip/x': '2', 'sub/.hg/x': '2' });
    expect([tree(root)['.git/x'], tree(root)['sub/.git/x'], error.saved.length]).toEqual(['2', '2', 1]);
  });

  test('what the scope names is protected whatever the rules say, but not what is beside it', async () => {
    const files = { '.hg/bookmarks': '1', '.hg/other': '1', '.git/a.log': '1', 'out/x': '1', 'out/y': '1' };
    const { root, store } = open({ ...files, '.gitignore': '*.log\nout\n' });
    const work = sh(root, `for f in ${Object.keys(files).join(' ')} out/z; do printf 2 >$f; done`);
    await failure(run(store, ['external', ['.', '.hg/bookmarks', '.git', 'out/x'], work, { gitignore: true }], fail));
    expect(tree(root)).toMatchObject({ ...files, '.hg/other': '2', 'out/y': '2', 'out/z': '2' });
  });

  test('a folder that the program renames goes back with what was ignored in it', async () => {
    const files = { 'pkg/a': 'a', 'pkg/.git/HEAD': 'h', 'pkg/cache/x': 'x' };
    const { root, store } = open(files);
    await failure(
      run(store, ['external', '.', sh(root, 'mv pkg new; printf A >new/a'), { ignore: '/pkg/cache' }], fail),
    );
    expect(tree(root)).toEqual(files);
  });

  test('only the scope is undone, with the folders that were made for it', async () => {
    const { root, store } = open({ 'src/a': '1', other: '1' });
    const work = sh(root, 'printf 2 >src/a; printf 2 >other; mkdir -p out/deep; printf 2 >out/deep/f');
    await failure(run(store, ['external', ['src', 'out/deep/f'], work], fail));
    expect(tree(root)).toEqual({ 'src/a': '1', other: '2' });
  });

  test.each([
    ['src/*.js', 'EXACTFS_INVALID_ARGUMENT'],
    ['{src,lib}', 'EXACTFS_INVALID_ARGUMENT'],
    [7, 'EXACTFS_INVALID_ARGUMENT'],
    ['..', 'EXACTFS_OUTSIDE_ROOT'],
    ['.exactfs', 'EXACTFS_OUTSIDE_ROOT'],
    ['src/a/b', 'ENOTDIR'],
  ])('the scope %j is refused before the work runs', async (scope, code) => {
    const { store } = open({ 'src/a': '', 'src/[id].js': '' });
    await expect(run(store, ['external', scope, fail])).rejects.toMatchObject({ code });
    await run(store, ['external', 'src/[id].js', () => {}]);
  });

  test('a read from before the call still guards its file, unless the program changed that', async () => {
    const { root, store } = open({ a: '1', b: '1' });
    await run(store, ['read', 'b'], ['external', '.', sh(root, 'printf 2 >b')], ['write', 'b', '3']);
    const steps = [
      ['read', 'a'],
      ['external', '.', sh(root, 'printf 4 >b')],
      sh(root, 'printf 2 >a'),
      ['write', 'a', '3'],
    ];
    await expect(run(store, ...steps)).rejects.toMatchObject({ code: 'EXACTFS_CHANGED', paths: ['a'] });
    expect(tree(root)).toEqual({ a: '2', b: '3' });
  });

  test('unchanged content is stored once, and is not read again', async () => {
    const same = 'x'.repeat(100_000);
    const { root, store } = open({ a: same, 'b/c': same, edited: '0' });
    await new Promise((resolve) => setTimeout(resolve, 30));
    await run(store, ['external', '.', () => {}]);
    expect(bytesIn(join(root, '.exactfs/content'))).toBeLessThan(110_000);
    const opened = [];
    intercept((name, args, proceed) => (name === 'open' && opened.push(args[0]) ? proceed() : proceed()));
    await run(store, ['external', '.', () => fs.writeFileSync(join(root, 'edited'), '1')]);
    expect(opened).toContain(join(root, 'edited'));
    expect(opened.filter((path) => /\/(a|c)$/.test(path))).toEqual([]);
  });

  test('a copy that has been deleted or altered is made again beforehand, and is reported afterwards', async () => {
    const { root, store } = open({ a: 'one', b: 'two' });
    const alter = sh(root, 'for f in .exactfs/content/*.pack; do printf "#####" 1<>$f; done');
    await run(store, ['external', '.', () => {}]);
    for (const harm of [sh(root, 'rm .exactfs/content/*.pack'), sh(root, 'rm .exactfs/content/*.list'), alter]) {
      await new Promise((resolve) => setTimeout(resolve, 20));
      harm();
      await failure(run(store, ['external', '.', sh(root, 'printf x >a; rm b')], fail));
      expect(tree(root)).toEqual({ a: 'one', b: 'two' });
    }
    const error = await failure(run(store, ['external', '.', () => alter() ?? sh(root, 'printf x >a')()]));
    expect([error.code, error.paths, tree(root).a]).toEqual(['EXACTFS_CORRUPT', ['a'], 'x']);
    expect(warn.mock.calls.at(-1)[0]).toMatch(/could not restore 'a'/);
  });

  test('if the scope cannot be stored, the work does not start, and nothing is lost', async () => {
    const { root, store } = open({ a: 'old' });
    failCalls('open', 'ENOSPC', (path, how) => how === 'wx' && path.endsWith('.pack'));
    await expect(run(store, ['write', 'b', ''], ['external', '.', fail])).rejects.toMatchObject({ code: 'ENOSPC' });
    expect([tree(root), fs.readdirSync(join(root, '.exactfs/content'))]).toEqual([{ a: 'old' }, []]);
  });

  test('a private file is as private in the packs', async () => {
    runsOn('posix');
    const { root, store } = open({ open: 'public', secret: 'first secret', 'vault/key': 'second secret' });
    sh(root, 'chmod 600 secret; chmod 700 vault')();
    await run(store, ['external', '.', sh(root, 'printf "third secret" >vault/key')]);
    expect(
      execFileSync('sh', ['-c', 'grep -rl "d secret\\|t secret" . | xargs stat -c %a | sort -u'], {
        cwd: join(root, '.exactfs'),
        encoding: 'utf8',
      }),
    ).toBe('600\n');
  });

  describe('a program that deletes the state folder', () => {
    const clean = (root, more) => sh(root, `git clean -qxfd; ${more}`);
    function repository(context) {
      needs(context, 'git');
      const opened = open({ a: '0', b: '0', untracked: 'mine' }, { history: 5 });
      sh(opened.root, 'git init -q; git add a b')();
      return opened;
    }
    const files = (root) => Object.fromEntries(Object.entries(tree(root)).filter(([name]) => !name.startsWith('.git')));

    test('is told of, and undone', async (context) => {
      const { root, store } = repository(context);
      await failure(run(store, ['write', 'b', '1'], ['external', '.', clean(root, 'printf 1 >a; false')]));
      expect(files(root)).toEqual({ a: '0', b: '0', untracked: 'mine' });
      expect(warn.mock.calls[0][0]).toMatch(/deleted the state folder/);
    });

    test('commits, and keeps as much of the history as could be held', async (context) => {
      const { root, store } = repository(context);
      await run(store, ['write', 'folder/f', '']);
      await run(store, ['remove', 'folder', { recursive: true }]);
      await run(store, ['write', 'b', '1']);
      await run(store, ['external', '.', clean(root, 'printf 1 >a')]);
      expect(warn.mock.calls[0][0]).toMatch(/the oldest 2 of the 3 commits/);
      expect(files(root)).toEqual({ a: '1', b: '1' });
      while (await call(store, 'rollback'));
      expect(files(root)).toEqual({ a: '0', b: '0', untracked: 'mine' });
    });
  });

  describe('backup', () => {
    test('shows in the changes, and an abort saves an edit that it displaces', async () => {
      const { root, store } = open({ a: 'old' });
      const seen = [];
      const look = (tr) => seen.push(changes(tr));
      const steps = [
        ['backup', 'a', 'd/b'],
        look,
        sh(root, 'printf 1 >a'),
        look,
        sh(root, 'mkdir d; printf 2 >d/b'),
        look,
      ];
      const error = await failure(run(store, ...steps, fail));
      expect(seen).toEqual([[], ['modified a'], ['modified a', 'added d', 'added d/b']]);
      expect([tree(root), texts(error.saved)]).toEqual([{ a: 'old' }, ['1', '2']]);
    });

    test.each([
      ['write', 'a', 'ours'],
      ['remove', 'a'],
      ['rename', 'b', 'a'],
    ])('an edit after a staged %s stops the commit, and is kept', async (...step) => {
      const { root, store } = open({ a: 'old', b: 'b' });
      const error = await failure(run(store, ['backup', 'a'], step, sh(root, 'printf theirs >a')));
      expect([error.code, tree(root).a, texts(error.saved)]).toEqual(['EXACTFS_CHANGED', 'old', ['theirs']]);
    });

    test('an edit before a staged write, and any edit of a log, was expected', async () => {
      const { root, store } = open({ a: '0', log: '0' });
      const [edit, append] = [sh(root, 'printf 1 >a'), sh(root, 'printf 1 >>log')];
      await run(
        store,
        ['read', 'a'],
        ['backup', 'a', 'log'],
        edit,
        ['write', 'a', '2'],
        ['append', 'log', '2'],
        append,
      );
      expect(tree(root)).toEqual({ a: '2', log: '012' });
      await call(store, 'rollback');
      expect(tree(root)).toEqual({ a: '0', log: '0' });
    });

    test('a symlink that `sed -i` has replaced is restored, and so is its target', async () => {
      const { root, store } = open({ target: 'old' });
      fs.symlinkSync('target', join(root, 'link'));
      const before = treeOnDisk(root);
      await failure(run(store, ['backup', 'link'], sh(root, 'printf older >link; sed -i s/old/new/ link'), fail));
      expect(treeOnDisk(root)).toEqual(before);
    });

    test('lasts through a later call of external', async () => {
      const { root, store } = open({ a: '0', b: '0' });
      const edit = (text) => sh(root, `printf ${text} >a`);
      await failure(run(store, ['backup', 'a'], edit(1), ['external', 'b', edit(2)], edit(3), fail));
      expect(tree(root)).toEqual({ a: '0', b: '0' });
    });
  });
});

const bytesIn = (folder) =>
  fs.readdirSync(folder, { recursive: true }).reduce((sum, name) => sum + fs.lstatSync(join(folder, name)).size, 0);

test('calls that were started side by side run one after another, and their work may use tr', async () => {
  const { root, store } = open({ a: '0' });
  const bump = (tr) => async () => {
    const text = await tr.read('a', 'utf8');
    await tr.append('log', text);
    await fs.promises.writeFile(join(root, 'a'), `${Number(text) + 1}`);
  };
  await store.transaction((tr) => Promise.all([1, 2, 3].map(() => tr.external('a', bump(tr)))));
  expect(tree(root)).toEqual({ a: '3', log: '012' });
  const nested = store.transaction((tr) => tr.external('.', () => tr.external('a', fail)));
  await expect(nested).rejects.toMatchObject({ code: 'EXACTFS_LOCK_DEADLOCK' });
});

test('an abort waits for work that was not awaited', async () => {
  const { root, store } = open({ a: 'old' });
  const aborting = store.transaction(
    (tr) =>
      new Promise((_, reject) => {
        tr.external('.', async () => {
          reject(new Error('early'));
          await new Promise((resolve) => setTimeout(resolve, 30));
          fs.writeFileSync(join(root, 'a'), 'late');
        });
      }),
  );
  await expect(aborting).rejects.toThrow('early');
  expect(tree(root)).toEqual({ a: 'old' });
});

test('a file that is open in tr.fs goes on being the same file', () => {
  const { root, store } = open();
  store.transactionSync((tr) => {
    const fd = tr.fs.openSync(join(root, 'log'), 'a');
    tr.fs.writeSync(fd, '1');
    tr.externalSync('.', sh(root, 'printf 2 >>log'));
    tr.fs.writeSync(fd, '3');
    tr.fs.closeSync(fd);
  });
  expect(tree(root)).toEqual({ log: '123' });
});

test('what leaves the history is freed, also for scopes that are never used again', () => {
  const { root } = open();
  const store = new FileStore(root, { history: 2, fsync: false });
  const sizes = [];
  for (let count = 0; count < 120; count++) {
    store.transactionSync((tr) => {
      tr.removeSync(`run-${count - 1}`);
      tr.externalSync(['kept', `run-${count}`], () => {
        fs.mkdirSync(join(root, 'kept'), { recursive: true });
        for (const name of [`kept/${count % 7}`, `run-${count}`])
          fs.writeFileSync(join(root, name), `${name}${count}`.repeat(4000));
      });
    });
    sizes.push(bytesIn(join(root, '.exactfs')));
  }
  expect(Math.max(...sizes.slice(80))).toBeLessThan(1.3 * Math.max(...sizes.slice(0, 45)));
  const before = treeOnDisk(root);
  expect(() => store.transactionSync((tr) => tr.externalSync('.', sh(root, 'rm -r *; false')))).toThrow();
  expect(treeOnDisk(root)).toEqual(before);
  new FileStore(root, { history: 0 }).transactionSync(() => {});
  expect(fs.readdirSync(join(root, '.exactfs')).sort()).toEqual(['.gitignore', 'generation', 'journal']);
});

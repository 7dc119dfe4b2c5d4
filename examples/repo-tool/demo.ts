// A tour of the repository tool, on a scratch repository. Every figure that it prints is read back from the files.
import { execFileSync } from 'node:child_process';
import { subscribe } from 'node:diagnostics_channel';
import { join } from 'node:path';
import { AtomicTempFile, type CacheEvent, type Displaced, Vfs } from 'exactfs';
import { withDir } from 'tmp-promise';
import { LOG, Repo } from './repo.js';

const node = (digit: string): string => digit.repeat(40);

async function tour(path: string): Promise<void> {
  const files = new Vfs(join(path, '.hg'));
  await files.write('hgrc', '[paths]\ndefault = ../upstream\n%include user.rc\n');
  await files.write('user.rc', '[ui]\nusername = demo\n');
  await files.write('bookmarks', `${node('1')} main\n${node('1')} stable\n`);

  const repo = new Repo(path);
  let loads = 0;
  subscribe('exactfs:cache', (message) => {
    const { outcome, paths } = message as CacheEvent;
    if (outcome === 'miss' && paths[0]?.endsWith('bookmarks')) loads++;
  });
  const say = async (what: string): Promise<void> => {
    const lines = ((await files.read(LOG)) ?? '').toString().split('\n').length - 1;
    console.log(`${what}\n   main is at ${repo.bookmarks.get('main')?.slice(0, 12)}; log entries: ${lines}`);
  };

  for (let count = 0; count < 1000; count++) repo.bookmarks;
  await say(
    `1. Loaded the config (user "${repo.config.get('ui.username')}", from an %include). 1000 reads of the bookmarks took ${loads} load.`,
  );

  await repo.setBookmark('main', node('2'));
  await say('2. Moved a bookmark and appended to the log, in one transaction.');

  const file = await AtomicTempFile.open(join(repo.root, 'bookmarks'), { checkAmbig: true });
  await file.write(`${node('3')} main\n${node('1')} stable\n`);
  await file.commit();
  await say('3. Replaced the bookmarks with an AtomicTempFile, at the same size. The cache noticed.');

  const hook = 'fs.writeFileSync("bookmarks", "garbage"); fs.rmSync("hgrc"); process.exit(1)';
  const saved = await repo.store
    .transaction(async (tr) => {
      await repo.setBookmark('main', node('4'));
      await tr.external('.', () => execFileSync(process.execPath, ['-e', hook], { cwd: repo.root }));
    })
    .catch((error: Displaced) => error.saved);
  await say(
    `4. Moved it again, and ran a hook that wrecked two files and failed. All is undone (user "${repo.config.get('ui.username')}"), and ${saved?.length} file that it wrote is saved.`,
  );

  await repo.setBookmark('main', node('5'));
  await say('5. Moved it once more.');
  await repo.rollback();
  await say('6. Rolled that back.');
}

export function demo(): Promise<void> {
  return withDir(({ path }) => tour(path), { unsafeCleanup: true });
}

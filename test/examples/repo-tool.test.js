import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { savedAs } from '../cache/saved-as.js';
import { tree } from '../store/support/tree.js';
import { scratch } from '../support/scratch.js';
import { node, tool } from './support.js';

test('the tour moves the bookmark as it says', async () => {
  const { code, stdout } = await tool();
  const states = [...stdout.matchAll(/main is at (\d)\d+; log entries: (\d)/g)].map(
    ([, digit, entries]) => digit + entries,
  );
  expect([code, states]).toEqual([0, ['10', '21', '31', '31', '52', '31']]);
  expect(stdout).toContain('took 1 load');
  expect(stdout).toContain('All is undone (user "demo"), and 1 file');
});

test('set, delete and rollback keep the file as hg writes it', async () => {
  const root = scratch({ '.hg/bookmarks': `\n ${node(1)} z \n${node(2)} z\n`, '.hg/bookmarks.current': 'z' });
  for (const name of ['\u{1f600}', '\uff21', 'two words']) await tool(root, 'set', name, node(3));
  const lines = [`${node(3)} two words\n`, `${node(2)} z\n`, `${node(3)} \uff21\n`, `${node(3)} \u{1f600}\n`];
  await tool(root, 'delete', 'z');
  expect([fs.readFileSync(join(root, '.hg/bookmarks'), 'utf8'), tree(root)['.hg/bookmarks.current']]).toEqual([
    lines.toSpliced(1, 1).join(''),
    undefined,
  ]);
  await tool(join(root, '.hg'), 'rollback');
  expect([(await tool(root, 'list')).stdout, tree(root)['.hg/bookmarks.current']]).toEqual([lines.join(''), 'z']);
});

test.each(Object.entries(savedAs))('files saved as %s give the same values', async (_, save) => {
  const root = scratch({
    '.hg/hgrc': save(
      '# note\n[ui]\nusername = Zoë # not a comment\ngone = 1\n%unset gone\n%include sub/more\n%include missing\n',
    ),
    '.hg/sub/more': save('[paths]\nlong = one\n; note\n  two\n%include ../last\n'),
    '.hg/last': save('[ui]\nlast=\n'),
    '.hg/bookmarks': save(`${node(1)} née\n`),
  });
  expect((await tool(root, 'config')).stdout).toBe('ui.username=Zoë # not a comment\npaths.long=one\\ntwo\nui.last=\n');
  expect((await tool(root, 'list')).stdout).toBe(`${node(1)} née\n`);
});

test.each([
  [{ '.hg/hgrc': '[ui]\n\nnonsense\n' }, ['x', node(1)], /hgrc:3:1: not valid INI: expected/],
  [
    { '.hg/hgrc': '%include a\n', '.hg/a': '\n%include ./hgrc\n' },
    ['x', node(1)],
    /\.hg\/a:2: including .* makes a cycle/,
  ],
  [
    { '.hg/hgrc': Buffer.from('[ui]\nusername = Zoë\n', 'latin1') },
    ['x', node(1)],
    /hgrc' is not valid UTF-8 at line 2/,
  ],
  [{ '.hg/bookmarks': `${node(1)} a\nbroken\n` }, ['x', node(1)], /bookmarks:2: expected/],
  [{ '.hg/store/journal': '' }, ['x', node(1)], /hg recover/],
  [{ '.hg/requires': 'bookmarksinstore\n' }, ['x', node(1)], /handles neither/],
  [{ '.hg/hgrc': '' }, ['a\nb', node(1)], /cannot name a bookmark/],
  [{ '.hg/hgrc': '' }, ['x', 'tip'], /not a full changeset id/],
  [{ other: '' }, ['x', node(1)], /no repository/],
])('with %j, set %j is refused and nothing is overwritten', async (files, args, message) => {
  const root = scratch(files);
  const { '.hg/store/': _, ...before } = tree(root);
  expect(await tool(root, 'set', ...args)).toMatchObject({ code: 1, stderr: expect.stringMatching(message) });
  const { '.hg/store/': __, ...after } = tree(root);
  expect(after).toEqual(before);
});

import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { configFile } from 'exactfs/config';
import { expect, test } from 'vitest';
import { needs } from '../../support/needs.js';
import { scratch } from '../../support/scratch.js';
import { drop, edited, read, set, sortKeys, TEXTS } from '../support.js';

// biome-ignore format: a case to a line
test.each([
  ['hgrc', 'a new file', '', set({ ui: { a: 'x', n: 1, on: true, none: '' }, web: {} }), '[ui]\na = x\nn = 1\non = true\nnone =\n\n[web]\n'],
  ['hgrc', "the file's style", '[ui]\na=x\n\n[web]\n', (d) => Object.assign(d.ui, { b: 'y' }), '[ui]\na=x\nb=y\n\n[web]\n'],
  ['hgrc', 'continuation lines stay', '[ui]\na = x\n# why\n\ty\nb = 1\n', (d) => Object.assign(d.ui, { b: 'p\nq' }), '[ui]\na = x\n# why\n\ty\nb = p\n    q\n'],
  ['hgrc', 'and change', '[ui]\na =\n\tx\n# why\n\ty\n', (d) => Object.assign(d.ui, { a: `${d.ui.a}\nz` }), '[ui]\na =\n\tx\n\ty\n\tz\n# why\n'],
  ['hgrc', 'a new key comes after %include and %unset', '[ui]\na = 1\nb = 1\n%unset a\n%include x\n', (d) => Object.assign(d.ui, { a: '2' }), '[ui]\na = 1\nb = 1\n%unset a\n%include x\na = 2\n'],
  ['hgrc', '%include outlives its section', '[ui]\na = 1\n%include x\n', drop('ui'), '%include x\n'],
  ['hgrc', 'the last of two equal keys is edited', '[ui]\na = 1\n[web]\n[ui]\na = 2\n', (d) => d.ui.a++, '[ui]\na = 1\n[web]\n[ui]\na = 3\n'],
  ['hgrc', 'and both are removed', '[ui]\na = 1\n[web]\n[ui]\n; why\na = 2\n', (d) => delete d.ui.a, '[ui]\n[web]\n[ui]\n'],
  ['hgrc', 'comments under a header stay under it', '[extensions]\n# churn =\n', (d) => Object.assign(d, { extensions: { rebase: '' }, ui: { a: '1' } }), '[extensions]\nrebase =\n# churn =\n\n[ui]\na = 1\n'],
  ['hgrc', 'sections are sorted with their comments', '# web\n[web]\na = 1\n\n[ui]\n', sortKeys, '[ui]\n\n# web\n[web]\na = 1\n'],
  ['setup.cfg', "Python's colons", '[a]\nurl: http://x?y=1\n', (d) => Object.assign(d.a, { b: d.a.url }), '[a]\nurl: http://x?y=1\nb: http://x?y=1\n'],
  ['.npmrc', 'keys outside a section', '//host/:token=x\n', set({ a: 'b' }), '//host/:token=x\na=b\n'],
  ['.gitconfig', 'a new file', '', set({ remote: { 'a "b"': { url: 'x # y' } } }), '[remote "a \\"b\\""]\n\turl = "x # y"\n'],
  ['.gitconfig', 'a comment beside a value', '[a]\n  b = x ; why\n  c\n', (d) => Object.assign(d.a, { b: 'y', c: false }), '[a]\n  b = y ; why\n  c = false\n'],
  ['.gitconfig', 'and beside an empty one', '[a]\n\tb = # why\n', (d) => Object.assign(d.a, { b: 'x' }), '[a]\n\tb = x # why\n'],
  ['.gitconfig', 'a key in another case', '[Core]\n\tautoCRLF = x\n', set({ core: { autocrlf: 'y' } }), '[Core]\n\tautoCRLF = y\n'],
  ['.gitconfig', 'a key gets a second value', '[a]\n\tb = x\n\tc = 1\n', (d) => Object.assign(d.a, { b: ['x', 'y'] }), '[a]\n\tb = x\n\tb = y\n\tc = 1\n'],
  ['.gitconfig', 'and loses one', '[a]\n\tb = x # ex\n\tb = y\n\tb = z\n', (d) => d.a.b.shift(), '[a]\n\tb = y\n\tb = z\n'],
  ['.gitconfig', 'and is left with the other', '[a]\n\tb = x # ex\n\tb = y # why\n', (d) => d.a.b.shift(), '[a]\n\tb = y # why\n'],
  ['.gitconfig', 'the last subsection', '[a]\n[remote "o"]\n\turl = x\n', (d) => delete d.remote.o, '[a]\n'],
  ['.gitconfig', 'a key on the line of its section', '[a] b = 1\n', (d) => d.a.b++, '[a] b = 2\n'],
  ['work.inc', "git's dialect is known by its indentation", '[a]\n\tb = 1\n', (d) => Object.assign(d.a, { c: ';' }), '[a]\n\tb = 1\n\tc = ";"\n'],
])('%s: %s', (name, _, before, change, after) => {
  expect(edited(before, change, { format: 'ini', name })).toBe(after);
});

test('a key and a subsection of one name are both read', () => {
  const value = read('[color]\ndiff = auto\n[color "diff"]\nmeta = red\n', { format: 'gitconfig' });
  expect(value).toEqual({ color: { diff: 'auto' }, 'color "diff"': { meta: 'red' } });
});

test('text is read as the type of its default, where it fits', () => {
  const defaults = { a: { on: true, port: 1, name: '', list: [], odd: 1 } };
  const value = read('[a]\non = no\nport = 80\nname = 1.10\nlist = x\nodd = many\nother = 1\n', {
    format: 'ini',
    defaults,
  });
  expect(value).toEqual({ a: { on: false, port: 80, name: '1.10', list: ['x'], odd: 'many', other: '1' } });
});

test.each([
  ['hgrc', { a: { b: ' x' } }, 'a.b has space at the start or the end of a line, which INI cannot hold'],
  ['hgrc', { a: { 'b=c': 'x' } }, 'a["b=c"] has a name with'],
  ['hgrc', { a: { b: ['x'] } }, 'a.b is an array'],
  ['hgrc', { a: { b: { c: 'x' } } }, 'a.b is a section within a section'],
  ['hgrc', { a: { b: null } }, 'a.b is null'],
  ['gitconfig', { a: 'x' }, 'a is outside any section'],
  ['gitconfig', { a: { b_c: 'x' } }, 'a.b_c has a name that is not'],
])('%s refuses %j with the cause', (format, values, message) => {
  expect(() => edited('', set(values), { format })).toThrow(message);
});

test.each([
  ['hgrc', '[ui]\n\nnonsense\n', 'file:3:1: not valid INI: expected [section]'],
  ['gitconfig', '[a]\nb = "x\n', 'file:2:5: not valid INI: this quote is not closed'],
  ['gitconfig', '[a]\nb = C:\\Users\n', 'file:2:7: not valid INI: this escape is unknown'],
])('a broken %s is named with its place', (format, text, message) => {
  expect(() => read(text, { format })).toThrow(message);
});

/** Sets each text under a key of its own, and gives those that were not refused. */
function setAll(settings, keysOf) {
  return TEXTS.flatMap((text, index) => {
    try {
      settings.setSync(keysOf(`k${index}`), text);
      return [[`k${index}`, text]];
    } catch (error) {
      expect(error.code).toBe('EXACTFS_INVALID_VALUE');
      return [];
    }
  });
}

test('git reads what we write, and we what it does', (context) => {
  needs(context, 'git');
  const text = '[a] b\n[a "B \\" c"]\n\tx = "p ; q" r\\\n  s # t\n\tx = \\t\\\\\n[A.Old]\n\ty =\n';
  const path = join(scratch({ '.gitconfig': text }), '.gitconfig');
  const git = (...args) => execFileSync('git', ['config', '--file', path, ...args], { encoding: 'utf8' });
  const settings = configFile(path, { format: 'ini', fsync: false });
  expect(settings.getSync()).toEqual({ a: { b: 'true', 'B " c': { x: ['p ; q r  s', '\t\\'] }, old: { y: '' } } });
  expect(git('--list', '-z')).toBe('a.b\0a.B " c.x\np ; q r  s\0a.B " c.x\n\t\\\0a.old.y\n\0');

  const written = setAll(settings, (key) => ['ours', 'sub.\\"', key]);
  expect(written.map(([, value]) => value)).toEqual(
    TEXTS.filter((each) => each.isWellFormed() && !each.includes('\0')),
  );
  expect(git('-z', '--get-regexp', '^ours')).toBe(
    written.map(([key, value]) => `ours.sub.\\".${key}\n${value}\0`).join(''),
  );
  git('theirs.key', ' "a" # \\ \n');
  expect(settings.getSync().theirs.key).toBe(' "a" # \\ \n');
});

test('hg reads what we write', (context) => {
  needs(context, 'hg');
  const root = scratch({
    hgrc: '[x]\na = 1 ; b\n# c\n  d\n\ngone = 1\n%unset gone\n%include more\n',
    more: '[x]\nk0 = lost\n',
  });
  const settings = configFile(join(root, 'hgrc'), { format: 'ini', fsync: false });
  const written = setAll(settings, (key) => ['x', key]);
  expect(written.map(([, value]) => value)).toEqual(
    expect.arrayContaining(['no', '1.10', '#', '=', 'a\nb', 'a\n# b', 'a\n%include b']),
  );
  const env = { ...process.env, HGRCPATH: settings.path, HGPLAIN: '1', HGENCODING: 'utf-8' };
  const listed = JSON.parse(execFileSync('hg', ['config', 'x', '-T', 'json'], { cwd: root, env, encoding: 'utf8' }));
  const values = Object.fromEntries(listed.map(({ name, value }) => [name.slice(2), value]));
  expect(values).toEqual({ a: '1 ; b\nd', ...Object.fromEntries(written) });
  expect(settings.getSync().x).toEqual(values);
});

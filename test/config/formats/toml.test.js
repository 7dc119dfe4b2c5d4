import { getStaticTOMLValue, parseTOML } from 'toml-eslint-parser';
import { expect, test } from 'vitest';
import { drop, edited, read, set, sortKeys, TEXTS } from '../support.js';

const options = { format: 'toml' };

// biome-ignore format: a case to a line
test.each([
  ['a new file', '', set({ t: { u: { a: [1] } }, n: 1, l: [{ a: 1 }, { a: 2 }] }), 'n = 1\n\n[t.u]\na = [1]\n\n[[l]]\na = 1\n\n[[l]]\na = 2\n'],
  ['a value keeps its comment, its quotes and its kind', "a = 'x' # why\nf = 1.5\nh = 0xff\n", set({ a: 'y', f: 2 }), "a = 'y' # why\nf = 2.0\nh = 0xff\n"],
  ['a key at the top goes ahead of the tables', '# all\n\n# tee\n[t]\na = 1\n', set({ n: 1 }), '# all\n\nn = 1\n\n# tee\n[t]\na = 1\n'],
  ['a key goes into its table', '[t]\n  a=1\n\n[u]\n[t.v]\n', (d) => Object.assign(d.t, { 'b c': 2 }), '[t]\n  a=1\n  "b c"=2\n\n[u]\n[t.v]\n'],
  ['a table goes beside its own', '[t.a]\n\n[u]\n', (d) => Object.assign(d.t, { b: { x: 1 } }), '[t.a]\n\n[t.b]\nx = 1\n\n[u]\n'],
  ['a table without a header gets one', '[t.a]\nx = 1\n', (d) => Object.assign(d.t, { n: 1 }), '[t.a]\nx = 1\n\n[t]\nn = 1\n'],
  ['dotted keys', '[t]\na.x = 1\nb = 2\n', (d) => Object.assign(d.t.a, { x: 3, y: { z: 4 } }), '[t]\na.x = 3\na.y = { z = 4 }\nb = 2\n'],
  ['dotted keys in an inline table', 'a = {b.c = 1, b."d.e" = 2, f = 1.0}\n', (d) => [delete d.a.b.c, Object.assign(d.a.b, { 'd.e': 3, g: 4 })], 'a = {b."d.e" = 3, b.g = 4, f = 1.0}\n'],
  ['the last dotted key', 'a.x = 1\n', (d) => delete d.a.x, 'a = {}\n'],
  ['inline tables', '[deps]\na = { v = "1" } # why\nb = "2"\n', (d) => Object.assign(d.deps, { a: { v: '1', f: ['x'] }, c: { v: '3' } }), '[deps]\na = { v = "1", f = ["x"] } # why\nb = "2"\nc = { v = "3" }\n'],
  ['arrays on several lines', 'l = [\n    # bee\n    "b",\n    "a", # ay\n]\n', (d) => d.l.sort().push('c'), 'l = [\n    "a", # ay\n    # bee\n    "b",\n    "c",\n]\n'],
  ['arrays of tables move with their comments and subtables', '# one\n[[l]]\nn = 1\n[l.s]\nx = 1\n\n[[l]] # two\nn = 2\n', (d) => d.l.reverse(), '[[l]] # two\nn = 2\n\n# one\n[[l]]\nn = 1\n[l.s]\nx = 1\n'],
  ['an item of one goes, and another comes', '[[l]]\nn = 1\n\n[[l]]\nn = 2\n\n[t]\n', (d) => [d.l.shift(), d.l.push({ n: 3 })], '[[l]]\nn = 2\n\n[[l]]\nn = 3\n\n[t]\n'],
  ['the last item of one', 'a = 1\n\n# why\n[[l]]\nn = 1\n', (d) => d.l.pop(), 'a = 1\n# why\nl = []\n'],
  ['a table goes with all its parts', '# tee\n[t]\na = 1\n\n[u]\n\n[t.v]\nb = 2\n\n# the end\n', drop('t'), '[u]\n\n# the end\n'],
  ['keys and tables are sorted apart', 'z = 1\ny = 2 # why\n\n[b]\nx = 1\n\n# ay\n[a]\n', sortKeys, 'y = 2 # why\nz = 1\n\n# ay\n[a]\n\n[b]\nx = 1\n'],
  ['dates stay as they are written', 'a = 1979-05-27 07:32:00.123456-08:00\nn = 1\n', set({ n: 2 }), 'a = 1979-05-27 07:32:00.123456-08:00\nn = 2\n'],
  ['and keep their kind', 'd = 2020-01-01\nl = 2020-01-01T10:00:00\nt = 07:32:00\n', (d) => [d.d.setUTCDate(2), d.l.setHours(11), Object.assign(d, { t: '08:00:00', z: new Date(0) })], 'd = 2020-01-02\nl = 2020-01-01T11:00:00\nt = 08:00:00\nz = 1970-01-01T00:00:00Z\n'],
  ['text of several lines', 'a = """\nx\n"""\nb = 1\n', set({ a: 'y\n"z"\n', b: 'p\nq' }), 'a = """\ny\n\\"z\\"\n"""\nb = "p\\nq"\n'],
  ['with the line ends of the file', 'a = """x"""\r\n', set({ a: 'y\nz' }), 'a = """\r\ny\r\nz"""\r\n'],
  ['long integers', 'l = [1234567890123456789, 1234567890123456788]\n', (d) => d.l.shift(), 'l = [1234567890123456788]\n'],
])('%s', (_, before, change, after) => {
  expect(edited(before, change, options)).toBe(after);
});

test.each(TEXTS.filter((text) => text.isWellFormed()))('%j comes back the same', (text) => {
  const wanted = { [text]: text, literal: text, lines: text, table: { [text]: [text] } };
  const after = edited("literal = 'x'\nlines = '''x'''\n", set(wanted), options);
  expect(getStaticTOMLValue(parseTOML(after, { tomlVersion: '1.0' }))).toEqual(wanted);
});

test('what TOML cannot hold is refused with its key', () => {
  expect(() => edited('', set({ t: { a: null } }), options)).toThrow('t.a is null, which TOML cannot hold');
});

test('a broken file is named with its place', () => {
  expect(() => read('a = 1\na = 2\n', options)).toThrow(/^file:2:1: not valid TOML: /);
  expect(() => read('a =\u00a01\n', options)).toThrow('this line has a space that is not a plain one');
  expect(() => read(`a = ${'['.repeat(20_000)}${']'.repeat(20_000)}`, options)).toThrow(/256 levels/);
});

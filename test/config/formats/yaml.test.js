import { expect, test } from 'vitest';
import YAML from 'yaml';
import { drop, edited, read, set, sortKeys, TEXTS } from '../support.js';

const options = { format: 'yaml' };

// biome-ignore format: a case to a line
test.each([
  ['a new file', '', set({ a: { b: [1, { c: 2, d: [] }] } }), 'a:\n  b:\n    - 1\n    - c: 2\n      d: []\n'],
  ['only a comment', '# hi\n', set({ a: 1 }), '# hi\n\na: 1\n'],
  ['a value keeps its comment and its quotes', "a:   'x'  # why\nb: \"y\"\n", set({ a: 'z', b: 'w' }), "a:   'z'  # why\nb: \"w\"\n"],
  ["the file's indentation", 'a:\n    b:\n    - 1\n', set({ c: { d: [2] } }), 'a:\n    b:\n    - 1\nc:\n    d:\n    - 2\n'],
  ['no line end at the end', 'a: 1', set({ b: 2 }), 'a: 1\nb: 2'],
  ['markers of the document', '%YAML 1.2\n---\na: 1\n...\n', set({ b: 2 }), '%YAML 1.2\n---\na: 1\nb: 2\n...\n'],
  ['keys with blank lines between them', 'a: 1\n\nb: 2\n\nc: 3\n', set({ d: 4 }), 'a: 1\n\nb: 2\n\nc: 3\n\nd: 4\n'],
  ['text that looks like something else', 'a: 1\n', set({ no: 'no', v: '1.10', c: '# x', t: '1:30' }), 'a: 1\n"no": "no"\nv: "1.10"\nc: "# x"\nt: "1:30"\n'],
  ['a key goes with its comments', '# all\n\n# above\na: 1 # beside\n# next\nb: 2\n', drop('a'), '# all\n\n# next\nb: 2\n'],
  ['but not with those of the file', '# yaml-language-server: $schema=x\n# above\na: 1\nb: 2\n', drop('a'), '# yaml-language-server: $schema=x\nb: 2\n'],
  ['nor with those of the block before', 'a:\n  x: 1\n  # y: 2\nb: 2\n', drop('b'), 'a:\n  x: 1\n  # y: 2\n'],
  ['the last key of a block', 'a: # why\n  x: 1\n', (d) => delete d.a.x, 'a: {} # why\n'],
  ['a plain value becomes a block', '80: 1 # why\nb:\n', set({ 80: { x: 1 }, b: [1] }), '80: # why\n  x: 1\nb:\n  - 1\n'],
  ['keys are sorted with their comments', '# bee\nb:\n  x: 1\n\na: 2 # ay\n', sortKeys, 'a: 2 # ay\n\n# bee\nb:\n  x: 1\n'],
  ['items move with their comments', '# bee\n- b\n- a # ay\n', (d) => d.sort(), '- a # ay\n# bee\n- b\n'],
  ['even if they are copied and changed', '# one\n- id: 1\n# two\n- id: 2\n', (d) => d.splice(0, 2, { ...d[1], m: 1 }), '# two\n- id: 2\n  m: 1\n'],
  ['the key on the line of a dash', '- a: 1\n  b: 2\n', (d) => delete d[0].a, '- b: 2\n'],
  ['a key ahead of it', '- b: 2\n', (d) => d.splice(0, 1, { a: 1, b: 2 }), '- a: 1\n  b: 2\n'],
  ['the last item of all', '- a\n', (d) => d.pop(), '[]\n'],
  ['items like their neighbours', "l:\n- 'a'\nm:\n- { x: 1 }\n", (d) => [d.l.push('b'), d.m.push({ x: 2 })], "l:\n- 'a'\n- 'b'\nm:\n- { x: 1 }\n- { x: 2 }\n"],
  ['flow style', 'a: {x: 1, l: [p, q]} # why\n', (d) => [d.a.l.push('r,s'), delete d.a.x], 'a: {l: [p, q, "r,s"]} # why\n'],
  ['flow style on several lines', 'l: [\n  a, # ay\n  b, # bee\n]\n', (d) => d.l.reverse().push('c'), 'l: [\n  b, # bee\n  a, # ay\n  c,\n]\n'],
  ['a pair without braces', 'l: [2, x: 1]\n', (d) => d.l[1].x++, 'l: [2, x: 2]\n'],
  ['JSON', '{"a":1}', set({ b: { c: 2 } }), '{"a":1,"b":{c: 2}}'],
  ['beside block scalars', 'a: >\n  x\n  y\nb: |+\n  # z\n\n', set({ c: 1 }), 'a: >\n  x\n  y\nb: |+\n  # z\n\nc: 1\n'],
  ['a block scalar', 'a: | # why\n  x\n\nb: 1\n', set({ a: 'y\n\n  z\n', b: 'p\nq' }), 'a: | # why\n  y\n\n    z\n\nb: |-\n  p\n  q\n'],
  ['beside anchors', 'a: &x\n  p: 1\nb: *x\nc: 1\n', set({ c: 2 }), 'a: &x\n  p: 1\nb: *x\nc: 2\n'],
  ['a merged key is overridden', 'a: &x\n  p: 1\n  q: 1\nb:\n  <<: *x\n', (d) => d.b.p++, 'a: &x\n  p: 1\n  q: 1\nb:\n  <<: *x\n  p: 2\n'],
  ['an alias that changes alone', 'a: &x 1\nb: *x\n', set({ b: 2 }), 'a: &x 1\nb: 2\n'],
  ['an anchor that changes with its aliases', 'a: &x\n  p: 1\nb: *x\nc:\n  <<: *x\n', (d) => [d.a.p++, d.b.p++, d.c.p++], 'a: &x\n  p: 2\nb: *x\nc:\n  <<: *x\n'],
  ['tags', 'a: !Ref x\nb: !Sub\n  p: 1\n', (d) => Object.assign(d, { a: 'z' }).b.p++, 'a: !Ref z\nb: !Sub\n  p: 2\n'],
  ['long integers', '- 1234567890123456789\n- 1234567890123456788\n', (d) => d.shift(), '- 1234567890123456788\n'],
])('%s', (_, before, change, after) => {
  expect(edited(before, change, options)).toBe(after);
});

test.each([
  ['a: &x 1\nb: *x\n', set({ a: 2 }), /a cannot be changed in place: b would be read back as another value \(an alias/],
  ['a: &x 1\nb: *x\n', drop('a'), /a cannot be changed in place: the text would not be valid YAML/],
  ['a: &x\n  p: 1\n  q: 1\nb:\n  <<: *x\n', (d) => delete d.b.p, /b\.p cannot be changed in place/],
  ['a: 1\n', set({ a: new Date() }), /a is a Date, which YAML cannot hold/],
])('in %j, a change that cannot be made in place is refused with its key', (before, change, message) => {
  expect(() => edited(before, change, options)).toThrow(message);
});

test.each(TEXTS)('%j comes back the same, also to a reader of YAML 1.1', (text) => {
  const wanted = { [text]: text, list: ['x', text], flow: ['x', text], quoted: text };
  const after = edited("list:\n  - x\nflow: [x]\nquoted: 'x'\n", set(wanted), options);
  for (const version of ['1.1', '1.2']) expect(YAML.parse(after, { version })).toEqual(wanted);
});

test.each([
  ['a: 1\n b: [', 'EXACTFS_SYNTAX', /^file:1:4: not valid YAML: /],
  ['a: 1\na: 2\n', 'EXACTFS_SYNTAX', /^file:2:1: .*there twice/],
  ['a: 1\n---\nb: 2\n', 'EXACTFS_SYNTAX', /^file:2:1: a second YAML document/],
  ['a: &a [*a]\n', 'EXACTFS_SYNTAX', /^file:1:8: .*no anchor/],
  ['['.repeat(300) + ']'.repeat(300), 'EXACTFS_LIMIT', /256 levels/],
  [
    `a0: &a0 [x]\n${Array.from({ length: 30 }, (_, n) => `a${n + 1}: &a${n + 1} [*a${n}, *a${n}]\n`).join('')}`,
    'EXACTFS_LIMIT',
    /aliases/,
  ],
])('broken file %# is named with its cause', (text, code, message) => {
  expect(() => read(text, options)).toThrow(expect.objectContaining({ code, message: expect.stringMatching(message) }));
});

test('an anchor can be used a thousand times, and keys are read as they are written', () => {
  const { list, ...rest } = read(`1.10: &x { on: no }\nlist:\n${'- *x\n'.repeat(1000)}`, options);
  expect([list.length, list[999], rest]).toEqual([1000, { on: 'no' }, { '1.10': { on: 'no' } }]);
});

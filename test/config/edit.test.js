// An update changes the text as a person would.
import fc from 'fast-check';
import { createScanner, findNodeAtLocation, getNodeValue, parseTree } from 'jsonc-parser';
import { expect, test } from 'vitest';
import { drop, edited, set } from './support.js';

// biome-ignore format: a case to a line
test.each([
  ['a new file', '', set({ a: { b: [1] } }), '{\n  "a": {\n    "b": [\n      1\n    ]\n  }\n}\n'],
  ['only a comment', '// hi', set({ a: 1 }), '// hi\n{\n  "a": 1\n}\n'],
  ['an empty object with a comment', '{\r\n  // none\r\n}', set({ a: 1 }), '{\r\n  "a": 1\r\n  // none\r\n}'],
  ['numbers keep their spelling', '{"id":12345678901234567890,"e":1.0E3,"big":1e999,"a":1}', set({ a: 2 }), '{"id":12345678901234567890,"e":1.0E3,"big":1e999,"a":2}'],
  ['even under another key', '{"a":12345678901234567890}', (d) => delete Object.assign(d, { b: d.a }).a, '{"b":12345678901234567890}'],
  ['keys that look like numbers keep their order', '{"2":0,"1":0}', set({ 1: 1, 0: 1 }), '{"2":0,"1":1,"0":1}'],
  ['a comment stays on its line', '{\n\t"a": 1 // one\n}', set({ b: { c: 2 } }), '{\n\t"a": 1, // one\n\t"b": {\n\t\t"c": 2\n\t}\n}'],
  ['trailing commas', '{\n    "a": 1,\n}', set({ b: { c: 2 } }), '{\n    "a": 1,\n    "b": {\n        "c": 2,\n    },\n}'],
  ['one line', '{ "a": 1 }', set({ b: { c: [1, 2] } }), '{ "a": 1, "b": { "c": [1, 2] } }'],
  ['no spaces', '{"a":1}', set({ b: { c: [1, 2] } }), '{"a":1,"b":{"c":[1,2]}}'],
  ['a space before the colon', '{\n  "a" : [1]\n}', set({ b: [2, 3] }), '{\n  "a" : [1],\n  "b" : [2, 3]\n}'],
  ['commas first', '{ "a": 1\n, "b": 2\n}', set({ c: 3 }), '{ "a": 1\n, "b": 2\n, "c": 3\n}'],
  ['items like their neighbours', '{"l": [\n  { "a": 1 }\n]}', (d) => d.l.push({ a: 2 }), '{"l": [\n  { "a": 1 },\n  { "a": 2 }\n]}'],
  ['a first item', '{"l": [1, 2]}', (d) => d.l.unshift(0), '{"l": [0, 1, 2]}'],
  ['removing the last key', '{\n  "a": 1, // one\n  "b": 2\n}', drop('b'), '{\n  "a": 1 // one\n}'],
  ['removing the first key', '{ "a": 1, "b": 2 }', drop('a'), '{ "b": 2 }'],
  ['removing the only key', '{\n  "a": 1\n}\n', drop('a'), '{}\n'],
  ['a key goes with its comments, and blank lines stay', '{\n  "z": 0,\n\n  // above\n  "a": 1, // beside\n  "b": 2\n}', drop('a'), '{\n  "z": 0,\n\n  "b": 2\n}'],
  ['a comment that stands apart stays', '{\n  // all\n\n  // above\n  "a": 1,\n  "b": 2\n}', drop('a'), '{\n  // all\n\n  "b": 2\n}'],
  ['a comment within a line goes with its key', '{ /* a */ "a": 1, /* b */ "b": 2 }', drop('b'), '{ /* a */ "a": 1 }'],
  ['the next on a line moves up', '[\n  1, 2,\n  3, 4\n]', (d) => d.splice(2, 1), '[\n  1, 2,\n  4\n]'],
  ['keys are sorted with their comments', '{"d": {\n  // sea\n  "c": 1,\n  "a": 2 // ay\n}}', (d) => Object.assign(d, { d: { a: 2, b: 3, c: 1 } }), '{"d": {\n  "a": 2, // ay\n  "b": 3,\n  // sea\n  "c": 1\n}}'],
  ['a new key goes where it was put', '{"d":{"a":1,"c":3}}', (d) => Object.assign(d, { d: { a: 1, b: 2, c: 3 } }), '{"d":{"a":1,"b":2,"c":3}}'],
  ['a key that moves to another object keeps its comments', '{\n  "a": {\n    // why\n    "x": 1, // so\n    "y": 2\n  },\n  "b": {}\n}', (d) => [Object.assign(d.b, { x: 1 }), delete d.a.x], '{\n  "a": {\n    "y": 2\n  },\n  "b": {\n    // why\n    "x": 1 // so\n  }\n}'],
  ['another key with the same value does not get them', '{\n  "a": true // why\n}', (d) => delete Object.assign(d, { b: true }).a, '{\n  "b": true\n}'],
  ['the first of two long integers', '{"ids":[1234567890123456789,1234567890123456788]}', (d) => d.ids.shift(), '{"ids":[1234567890123456788]}'],
  ['the second of them', '{"ids":[1234567890123456789,1234567890123456788]}', (d) => d.ids.pop(), '{"ids":[1234567890123456789]}'],
  ['a long integer counts exactly', '[-1234567890123456789]', (d) => d[0]--, '[-1234567890123456790]'],
  ['an array at the top', '[\n  1 // one\n]\n', (d) => d.push({ a: 2 }), '[\n  1, // one\n  {\n    "a": 2\n  }\n]\n'],
  ['a bracket never ends up in a comment', '{"a":1,// c\n"b":2}', drop('b'), '{"a":1// c\n}'],
  ['the duplicate that is read is edited', '{"a":1,"b":0,"a":2}', set({ a: 3 }), '{"a":1,"b":0,"a":3}'],
  ['all duplicates are removed', '{"a":1,"b":0,"\\u0061":2}', drop('a'), '{"b":0}'],
  ['items move with their comments', '{"l":[\n  // bee\n  "b",\n  "a" // ay\n]}', (d) => d.l.sort(), '{"l":[\n  "a", // ay\n  // bee\n  "b"\n]}'],
  ['an item that moves and changes is still itself', '{"l":[{"n":1/*1*/},{"n":2/*2*/}]}', (d) => [d.l.shift(), d.l[0].n++], '{"l":[{"n":3/*2*/}]}'],
  ['items that are copied are edited in place', '{"l":[{"n":1.0/*1*/}]}', (d) => Object.assign(d, { l: d.l.map((i) => ({ ...i, m: 2 })) }), '{"l":[{"n":1.0/*1*/,"m":2}]}'],
])('%s', (_, before, change, after) => {
  expect(edited(before, change)).toBe(after);
});

test('a text of millions of escapes is passed over', () => {
  const before = JSON.stringify({ a: ['\n'.repeat(5e6)], b: 1 });
  expect(edited(before, set({ b: 2 })).slice(-11)).toBe('\\n"],"b":2}');
});

const key = fc.oneof(
  fc.constantFrom('a', 'b', '', '__proto__', 'constructor', 'a.b', '0', '//', '"'),
  fc.string({ unit: 'binary', maxLength: 3 }),
);
const gap = fc
  .array(
    fc.constantFrom(' ', '\t', '\n', '\r\n', '\r', '\n  ', '\n\n', '/*#*/', '/* ,\n//# */', '// ]# /*\n', '//#\r\n'),
    { maxLength: 3 },
  )
  .map((parts) => parts.join(''));
const padded = (text) => fc.tuple(gap, text, gap).map((parts) => parts.join(''));
const list = (members, [open, close]) =>
  fc
    .tuple(members, fc.boolean(), gap)
    .map(([all, comma, end]) => open + all.join() + (comma && all.length ? ',' : '') + end + close);
const { object } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom('1', '1.0', '-0', '2E2', '12345678901234567890', 'null', 'true', '"\\u00e9"', '"/* , */"'),
    tie('array'),
    tie('object'),
  ),
  array: list(fc.array(padded(tie('value')), { maxLength: 4 }), '[]'),
  object: list(
    fc
      .uniqueArray(fc.tuple(key, gap, gap, padded(tie('value'))), { selector: ([name]) => name, maxLength: 4 })
      .map((members) =>
        members.map(([name, before, after, value]) => `${before}${JSON.stringify(name)}${after}:${value}`),
      ),
    '{}',
  ),
}));
/** Every comment gets a number of its own. */
const file = padded(object).map((text) => text.replace(/(?<=[*/\]])#/g, (_, offset) => offset));
const value = fc.jsonValue({ maxDepth: 2 });
const step = fc.record({
  kind: fc.constantFrom('set', 'add', 'remove', 'reverse'),
  where: fc.nat(),
  which: fc.nat(),
  key,
  value,
});

function treeOf(text) {
  const errors = [];
  const tree = parseTree(text, errors, { allowTrailingComma: true });
  expect(errors).toEqual([]);
  return tree;
}

function commentsIn(text) {
  const scanner = createScanner(text);
  const comments = [];
  for (let kind = scanner.scan(); kind !== 17; kind = scanner.scan()) {
    if (kind === 12 || kind === 13) comments.push(text.slice(scanner.getTokenOffset(), scanner.getPosition()));
  }
  return comments;
}

const containersIn = (tree, path = []) =>
  typeof tree === 'object' && tree !== null
    ? [
        [tree, path],
        ...Object.keys(tree).flatMap((name) =>
          containersIn(tree[name], [...path, Array.isArray(tree) ? Number(name) : name]),
        ),
      ]
    : [];
const sorted = (tree) =>
  typeof tree !== 'object' || tree === null
    ? typeof tree === 'bigint'
      ? Number(tree)
      : tree
    : Array.isArray(tree)
      ? tree.map(sorted)
      : {
          keys: Object.keys(tree)
            .sort()
            .map((name) => [name, sorted(tree[name])]),
        };

/** Makes one change, and says where. */
function apply(root, { kind, where, which, key, value }) {
  const containers = containersIn(root);
  const [target, path] = containers[where % containers.length];
  const keys = Object.keys(target);
  const isArray = Array.isArray(target);
  const isNew = kind === 'add' || keys.length === 0;
  const name = isArray ? which % (keys.length + isNew) : isNew ? key : keys[which % keys.length];
  const made = structuredClone(value);
  if (kind === 'reverse' && isArray) target.reverse();
  else if (isArray) target.splice(name, isNew ? 0 : 1, ...(kind === 'remove' ? [] : [made]));
  else if (kind === 'remove') delete target[name];
  else Object.defineProperty(target, name, { value: made, enumerable: true, writable: true, configurable: true });
  return { path, name };
}

test('after any changes the text parses to the changed value', () => {
  const property = fc.property(file, fc.array(step, { minLength: 1, maxLength: 6 }), (before, steps) => {
    let expected;
    const after = edited(before, (draft) => {
      for (const each of steps) apply(draft, each);
      expected = sorted(draft);
    });
    expect(sorted(getNodeValue(treeOf(after)))).toEqual(expected);
  });
  fc.assert(property, { seed: 14, numRuns: Number(process.env.RUNS ?? 500) });
});

test('the bytes outside a changed member stay, but for the comma and the space next to it', () => {
  const property = fc.property(file, step, (before, drawn) => {
    let place;
    // A value that nothing else equals, so that there is no doubt which item has changed.
    const each = { ...drawn, kind: drawn.kind === 'reverse' ? 'set' : drawn.kind, value: 'new' };
    const after = edited(before, (draft) => {
      place = apply(draft, each);
    });
    const [old, now] = [before, after].map((text) => findNodeAtLocation(treeOf(text), place.path));
    const end = (node) => node.offset + node.length;
    if (old.children.length === now.children.length) {
      const node = findNodeAtLocation(old, [place.name]);
      return void expect(after).toBe(node ? `${before.slice(0, node.offset)}"new"${before.slice(end(node))}` : before);
    }
    const [[longText, long], [shortText, short]] = [
      [before, old],
      [after, now],
    ].sort(([, a], [, b]) => b.children.length - a.children.length);
    const node = findNodeAtLocation(long, [place.name]);
    const member = long.type === 'array' ? node : node.parent;
    // Of equal items, any may be the one that went.
    const same = (other) =>
      JSON.stringify(sorted(getNodeValue(other))) === JSON.stringify(sorted(getNodeValue(member)));
    fc.pre(long.type === 'object' || long.children.filter(same).length === 1);
    const index = long.children.indexOf(member);
    const head = (text, { children, offset }) => text.slice(0, index === 0 ? offset + 1 : end(children[index - 1]));
    const tail = (text, parent, next) => text.slice(parent.children[next]?.offset ?? end(parent) - 1);
    expect(head(shortText, short)).toBe(head(longText, long));
    expect(tail(shortText, short, index)).toBe(tail(longText, long, index + 1));
    // Only comments next to a removed member may go with it, and adding one loses none.
    const [kept, all] = [commentsIn(shortText), commentsIn(longText)];
    expect(all.filter((comment) => kept.includes(comment))).toEqual(kept);
  });
  fc.assert(property, { seed: 14, numRuns: Number(process.env.RUNS ?? 500) });
});

test('a key or an item that is added and removed again takes no comment with it', () => {
  const property = fc.property(file, step, (before, drawn) => {
    let place;
    const added = edited(before, (draft) => {
      place = apply(draft, { ...drawn, kind: 'add', key: 'added', value: 'new' });
    });
    const after = edited(added, (draft) => {
      const target = place.path.reduce((value, name) => value[name], draft);
      if (Array.isArray(target)) target.splice(place.name, 1);
      else delete target[place.name];
    });
    expect(commentsIn(after)).toEqual(commentsIn(before));
  });
  fc.assert(property, { seed: 14, numRuns: Number(process.env.RUNS ?? 300) });
});

test('a file that a program printed stays as that program would print it', () => {
  const start = fc.dictionary(key, value).map((rest) => ({ ...rest, anchor: { list: [1] } }));
  const property = fc.property(
    start,
    fc.constantFrom(0, 2, 4, '\t'),
    fc.array(step, { maxLength: 3 }),
    (content, indent, steps) => {
      const after = edited(JSON.stringify(content, null, indent), (draft) => {
        for (const each of steps) apply(draft, each);
      });
      // JSON.stringify has no -0, and moves keys that look like numbers.
      fc.pre(!/"\d+":|-0\b(?!\.)/.test(after));
      expect(after).toBe(JSON.stringify(JSON.parse(after), null, indent));
    },
  );
  fc.assert(property, { seed: 14, numRuns: Number(process.env.RUNS ?? 300) });
});

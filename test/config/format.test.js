import fs from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import YAML from 'yaml';
import { savedAs } from '../cache/saved-as.js';
import { edited, setUp } from './support.js';

/** A format of the user's own, which makes the changes that it is told of. */
const format = {
  parse: (text) => YAML.parse(text),
  stringify(_, { text, changes }) {
    const document = YAML.parseDocument(text, { intAsBigInt: true });
    for (const { path, value } of changes) {
      const keys = [];
      for (const key of path)
        keys.push(/^\d+$/.test(key) && document.hasIn([...keys, BigInt(key)]) ? BigInt(key) : key);
      if (value === undefined) document.deleteIn(keys);
      else document.setIn(keys, value);
    }
    return document.toString({ lineWidth: 0 });
  },
};

test('YAML keeps its comments, its long numbers, and how it was saved', async () => {
  const save = savedAs['UTF-16 LE and CRLF'];
  const before = '# top\nid: 12345678901234567890\n80: web # why\nhosts:\n  - a # first\n  - b # second\nold: 1\n';
  const { path, settings } = setUp(save(before), { format, defaults: { log: { level: 'info', color: true } } });
  await settings.update((draft) => {
    draft[80] = 'proxy';
    draft.hosts.shift();
    draft.log.color = false;
    delete draft.old;
  });
  const after = '# top\nid: 12345678901234567890\n80: proxy # why\nhosts:\n  - b # second\nlog:\n  color: false\n';
  expect(fs.readFileSync(path, 'utf16le')).toBe(save(after).toString('utf16le'));
});

test.each(['', '# only a comment\n'])('a YAML file of %j is empty, and can be filled', (text) => {
  expect(edited(text, (draft) => Object.assign(draft, { a: 1 }), { format }).replace('\n\n', '\n')).toBe(
    `${text}a: 1\n`,
  );
});

test('the changes, made in order, give the new value', () => {
  const item = fc.oneof(fc.nat(3), fc.array(fc.nat(3)), fc.dictionary(fc.constantFrom('x', 'y'), fc.nat(3)));
  const content = fc.dictionary(fc.constantFrom('a', 'b'), fc.oneof(item, fc.array(item)));
  const property = fc.property(content, content, (before, after) => {
    const replace = (draft) => [delete draft.a, delete draft.b, Object.assign(draft, after)];
    expect(YAML.parse(edited(YAML.stringify(before), replace, { format }))).toEqual(after);
  });
  fc.assert(property, { seed: 14, numRuns: 100 });
});

test("a package's own parse and stringify will do, and keys keep their order", () => {
  const options = { format: YAML, defaults: { a: 0 } };
  expect(edited('b: 1\na: 1\n', (draft) => draft.a++, options)).toBe('b: 1\na: 2\n');
});

test('a broken file is named with the place that the parser gives', () => {
  const { path, settings, text } = setUp('a: 1\n b: [', { format });
  const expected = {
    code: 'EXACTFS_SYNTAX',
    path,
    message: expect.stringMatching(/settings.json: .*line \d, column \d$/),
  };
  expect(() => settings.updateSync((draft) => draft.a++)).toThrow(expect.objectContaining(expected));
  expect(text()).toBe('a: 1\n b: [');
});

test('a format without stringify can be read, and says why it cannot be written', () => {
  const { settings, text } = setUp('a: 1', { format: { parse: YAML.parse } });
  expect(() => settings.setSync('a', 2)).toThrow('can only be read, since its format has no stringify');
  expect([settings.getSync(), text()]).toEqual([{ a: 1 }, 'a: 1']);
});

test('what the format or the code page would change is not written', () => {
  const add = (a) => (draft) => Object.assign(draft, { a });
  expect(() => edited('b: 1', add(new Date()), { format })).toThrow('a would be read back as another value');
  expect(() => edited('b: 1', add('Ж'), { format, encoding: 'latin1' })).toThrow("there is no 'Ж' in windows-1252");
});

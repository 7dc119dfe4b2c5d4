import { posix } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { nameInside, partsInside } from '../../lib/paths/inside.ts';

test('a name is refused exactly if its normal form climbs out, and otherwise has the parts of that form', () => {
  const names = fc.array(fc.constantFrom('a', 'b', '..', '.', '', '..a')).map((parts) => `./${parts.join('/')}`);
  const property = fc.property(names, (name) => {
    const parts = posix.normalize(name).split('/');
    if (parts[0] === '..') expect(() => partsInside(name)).toThrow(/leaves the root/);
    else expect(partsInside(name)).toEqual(parts.filter((part) => part !== '' && part !== '.'));
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test.for([
  ['/r', '/r', ''],
  ['/r', '/r/a/b', 'a/b'],
  ['/', '/a', 'a'],
  ['/r', '/root', undefined],
  ['/r', '/', undefined],
])('in %s, %s has the name %s', ([root, path, name]) => {
  expect(nameInside(root, path)).toBe(name);
});

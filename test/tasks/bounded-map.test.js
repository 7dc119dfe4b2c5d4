import { expect, test } from 'vitest';
import { BoundedMap } from '../../lib/tasks/bounded-map.ts';

test('the entries that were used least recently make room, and a peek is no use', () => {
  const evicted = [];
  const map = new BoundedMap(4, (key) => evicted.push(key));
  for (const key of 'abcd') map.set(key, key);
  map.get('a');
  map.peek('b');
  map.set('e', 'e', 2);
  expect([evicted, [...'abcde'].filter((key) => map.peek(key))]).toEqual([[...'bc'], [...'ade']]);
});

test('a value that is replaced or deleted gives its room back, and one that cannot fit displaces nothing', () => {
  const evicted = [];
  const map = new BoundedMap(4, (key) => evicted.push(key));
  map.set('a', 1, 3);
  map.set('a', 2, 2);
  map.set('b', 3, 2);
  map.delete('b');
  map.set('c', 4, 2);
  map.set('huge', 5, 5);
  expect([evicted, map.get('a'), map.get('c'), map.get('huge')]).toEqual([['huge'], 2, 4, undefined]);
});

// The rules of docs/internals/architecture.md.
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { projectRoot } from '../support/processes.js';

const LEVELS = [
  ['errors'],
  ['tasks'],
  ['io'],
  ['process'],
  ['stat'],
  ['paths'],
  ['atomic'],
  ['lock'],
  ['watch'],
  ['vfs', 'cache'],
  ['scan'],
  ['draft'],
  ['transaction'],
  ['store'],
  ['lease', 'stat-index'],
  ['s3'],
  ['index', 'cli', 'config', 'compat'],
];

const lib = join(projectRoot, 'lib');
const roomOf = (path) => path.split('/')[0].replace(/\.[jt]s$/, '');
const levelOf = (path) => LEVELS.findIndex((rooms) => rooms.includes(roomOf(path)));
const sources = fs
  .readdirSync(lib, { recursive: true })
  .filter((path) => path.endsWith('.ts'))
  .map((path) => [path, fs.readFileSync(join(lib, path), 'utf8')]);

const imports = sources.flatMap(([path, text]) =>
  [...text.matchAll(/(?:from |import\()'(\.[^']+)\.js'/g)].map(([, target]) => [
    path,
    `${join(dirname(path), target)}.ts`,
  ]),
);

/** What is left once the imports that begin or end a chain have been taken away, again and again. */
function circlesIn(edges) {
  const left = edges.filter(
    ([from, to]) => edges.some(([other]) => other === to) && edges.some(([, other]) => other === from),
  );
  return left.length === edges.length ? left : circlesIn(left);
}

test('no files import each other in a circle, even for types', () => {
  expect(circlesIn(imports)).toEqual([]);
  expect(circlesIn([...imports, ['errors/errors.ts', 'index.ts']])).not.toEqual([]);
});

test('no two types have one name', () => {
  const names = sources.flatMap(([, text]) => text.match(/(?<=^(export )?(type|interface|class) )\w+/gm) ?? []);
  expect(names.length).toBeGreaterThan(100);
  expect(names.filter((name, at) => names.indexOf(name) !== at)).toEqual([]);
});

test('imports run downwards', () => {
  expect(imports.length).toBeGreaterThan(100);
  expect(imports.filter(([from, to]) => roomOf(from) !== roomOf(to) && levelOf(to) >= levelOf(from))).toEqual([]);
});

test('only the seam touches node:fs and the clocks, and only s3/ the AWS SDK', () => {
  const using = (pattern) =>
    sources
      .filter(([, text]) => pattern.test(text.replace(/^import type [^;]*;$|\/\*.*?\*\/|\/\/[^\n]*/gms, '')))
      .map(([path]) => path);
  expect(
    using(/'node:fs(\/promises)?'|Date\.now\(|hrtime|performance\.now/).filter((path) => !path.endsWith('worker.ts')),
  ).toEqual(['io/system.ts']);
  expect(new Set(using(/@aws-sdk/).map(roomOf))).toEqual(new Set(['s3']));
});

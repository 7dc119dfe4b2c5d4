import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { projectRoot, start } from '../support/processes.js';
import { scratch } from '../support/scratch.js';
import { snippetsOf } from './snippets.js';

const pages = [
  'README.md',
  ...fs
    .readdirSync(join(projectRoot, 'docs'), { recursive: true })
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const read = (page) => fs.readFileSync(join(projectRoot, page), 'utf8');

const snippets = pages.flatMap((page) =>
  snippetsOf(join(projectRoot, page)).map((snippet, index) => ({ page, number: index + 1, ...snippet })),
);

test.each(snippets)('example $number of $page runs in an empty folder', async ({ code, expected }) => {
  const folder = scratch({ 'example.mjs': code });
  fs.mkdirSync(join(folder, 'node_modules'));
  fs.symlinkSync(projectRoot, join(folder, 'node_modules/exactfs'));
  // What a reader would install beside it.
  for (const name of ['zod', 'valibot', 'yaml', 'fast-glob']) {
    fs.symlinkSync(join(projectRoot, 'node_modules', name), join(folder, 'node_modules', name));
  }
  const { code: exit, stdout, stderr } = await start([process.execPath, 'example.mjs'], { cwd: folder }).ended;
  expect([exit, stderr]).toEqual([0, '']);
  if (expected.length > 0) expect(stdout.trimEnd().split('\n')).toEqual(expected);
});

test('every ts block passes the type checker, on its own', async () => {
  // Inside the project, where the package and what the blocks import beside it can be found.
  const folder = fs.mkdtempSync(join(projectRoot, 'build/docs-'));
  onTestFinished(() => fs.rmSync(folder, { recursive: true }));
  const files = pages.flatMap((page) =>
    snippetsOf(join(projectRoot, page), 'ts').map(({ code }, index) => {
      const name = `${page.replaceAll('/', '-')}-${index + 1}.mts`;
      fs.writeFileSync(join(folder, name), `${code}export {};\n`);
      return name;
    }),
  );
  expect(files.length).toBeGreaterThan(0);
  const config = {
    extends: '../../examples/tsconfig.json',
    compilerOptions: { noEmit: true, rootDir: '.' },
    include: files,
  };
  fs.writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify(config));
  const tsc = join(projectRoot, 'node_modules/typescript/bin/tsc');
  expect(await start([process.execPath, tsc, '-p', folder]).ended).toMatchObject({ code: 0, stdout: '' });
});

test('every link leads to a file, and to a heading in it', () => {
  const anchors = (page) =>
    [...read(page).matchAll(/^#+ (.*)$/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const links = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)/g)].map(([, path, anchor]) => [
      path ? join(dirname(page), path) : page,
      anchor,
    ]),
  );
  expect(links.length).toBeGreaterThan(20);
  expect(
    links.filter(
      ([path, anchor]) => !fs.existsSync(join(projectRoot, path)) || (anchor && !anchors(path).includes(anchor)),
    ),
  ).toEqual([]);
});

test('the page of errors lists every code', () => {
  const codes = (text) => new Set(text.match(/EXACTFS_[A-Z_]+/g));
  expect(codes(read('docs/errors.md'))).toEqual(codes(read('lib/errors/error-class.ts')));
});

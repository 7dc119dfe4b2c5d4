import fs from 'node:fs';
import { join } from 'node:path';
import { configFile } from 'exactfs/config';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { modes } from '../support/modes.js';
import { scratch } from '../support/scratch.js';
import { coarseClock, manualClock, recordCalls } from '../support/seam.js';
import { setUp } from './support.js';

const FILES = {
  'system.ini': '[ui]\ncolor = no\npager = less\n',
  'user.toml': '[ui]\neditor = "vi"\n',
  'project.yaml': '# ours\n\nname: demo\n',
};

function layers(files = FILES) {
  const root = scratch(files);
  const open = (name, defaults) => configFile(join(root, name), { format: name.split('.')[1], defaults, fsync: false });
  const system = open('system.ini', { ui: { color: true, width: 80 } });
  const user = open('user.toml', system);
  return {
    system,
    user,
    project: open('project.yaml', user),
    text: (name) => fs.readFileSync(join(root, name), 'utf8'),
  };
}

describe.each(modes)('$name', ({ call }) => {
  test('each value comes from the highest file that has it, which origin names', async () => {
    const { system, user, project } = layers();
    expect(await call(project, 'get')).toEqual({
      name: 'demo',
      ui: { color: false, width: 80, pager: 'less', editor: 'vi' },
    });
    const keys = ['name', 'ui', ['ui', 'editor'], ['ui', 'color'], ['ui', 'width'], 'none'];
    const origins = () => Promise.all(keys.map((key) => call(project, 'origin', key)));
    expect(await origins()).toEqual([project.path, user.path, user.path, system.path, undefined, undefined]);
    await call(project, 'set', 'ui', 'plain');
    expect(await origins()).toEqual([project.path, project.path, undefined, undefined, undefined, undefined]);
  });

  test('an update sees all the layers, and writes only what it changed, to the top one', async () => {
    const { project, text } = layers();
    await call(project, 'update', ({ ui }) => Object.assign(ui, { pager: `${ui.pager} -R`, editor: 'vi' }));
    expect(Object.keys(FILES).map(text)).toEqual([
      FILES['system.ini'],
      FILES['user.toml'],
      `${FILES['project.yaml']}ui:\n  pager: less -R\n`,
    ]);
  });

  test('set stores a value that equals the default, and unset leaves the file as it was', async () => {
    const { user, project, text } = layers();
    await call(project, 'set', ['ui', 'editor'], 'vi');
    await call(user, 'set', ['ui', 'editor'], 'ed');
    expect([(await call(project, 'get')).ui.editor, await call(project, 'origin', ['ui', 'editor'])]).toEqual([
      'vi',
      project.path,
    ]);
    for (let time = 0; time < 2; time++) expect((await call(project, 'unset', ['ui', 'editor'])).ui.editor).toBe('ed');
    expect(text('project.yaml')).toBe(FILES['project.yaml']);
  });

  test('an edit of the lowest layer that no stat shows is seen, and layers at rest cost one stat each', async () => {
    const [stat, advance] = [coarseClock({ tick: 1e9 }), manualClock()];
    const { system, project } = layers();
    const [before] = [stat(system.path), await call(project, 'get')];
    fs.writeFileSync(system.path, FILES['system.ini'].replace('less', 'more'));
    expect([(await call(project, 'get')).ui.pager, stat(system.path).ctimeMs]).toEqual(['more', before.ctimeMs]);
    advance(3000);
    await call(project, 'get');
    const calls = recordCalls();
    await call(project, 'get');
    expect(calls).toEqual(['stat', 'stat', 'stat']);
  });

  test('a broken layer is named, and nothing is written above it', async () => {
    const { user, project, text } = layers({ ...FILES, 'user.toml': '[ui' });
    await expect(call(project, 'get')).rejects.toMatchObject({ code: 'EXACTFS_SYNTAX', path: user.path });
    await expect(call(project, 'set', 'a', 1)).rejects.toMatchObject({ code: 'EXACTFS_SYNTAX', path: user.path });
    expect(text('project.yaml')).toBe(FILES['project.yaml']);
  });
});

test('a watch follows every layer, also one that does not exist yet', async () => {
  const { system, user, project } = layers({ 'system.ini': FILES['system.ini'] });
  const heard = [];
  const until = (...wanted) => vi.waitFor(() => expect(heard).toEqual(wanted), { timeout: 30_000, interval: 2 });
  onTestFinished(project.watch(({ ui }) => heard.push(ui.pager)));
  await until('less');
  await system.set(['ui', 'pager'], 'more');
  await until('less', 'more');
  await user.set(['ui', 'pager'], 'most');
  await until('less', 'more', 'most');
});

test('a schema that two layers share transforms a value once, and may be async', async () => {
  const schema = z.object({
    wait: z.number().transform(async (seconds) => seconds * 1000),
    runs: z.number().default(1),
  });
  const below = setUp('{"wait":2}', { schema }).settings;
  for (const options of [{ schema }, {}]) {
    const { settings, text } = setUp('{"x":0}', { ...options, defaults: below });
    expect(await settings.get()).toMatchObject({ wait: 2000, runs: 1 });
    await settings.update((draft) => draft.runs++);
    expect(text()).toBe('{"x":0,"runs":2}');
  }
});

// biome-ignore format: a case to a line
test.each([
  ['a dot is only a dot', {}, '{"a":1}', (file) => file.setSync('b.c', 1), '{"a":1,"b.c":1}'],
  ['any name will do', {}, '{"a":1}', (file) => file.setSync(['__proto__', 'x'], 1), '{"a":1,"__proto__":{"x":1}}'],
  ['an array of the defaults is stored whole', { defaults: { l: [1, 2] } }, '{"a":1}', (file) => file.setSync(['l', 1], 3), '{"a":1,"l":[1,3]}'],
  ['an item is removed', {}, '{"l":[1,2]}', (file) => file.unsetSync(['l', '0']), '{"l":[2]}'],
  ['an emptied object stays if no default has it', {}, '{"a":{"b":1}}', (file) => file.unsetSync(['a', 'b']), '{"a":{}}'],
  ['or if it has a comment', { format: 'yaml', defaults: { a: {} } }, '# why\na:\n  b: 1\n', (file) => file.unsetSync(['a', 'b']), '# why\na: {}\n'],
  ['an emptied section goes', { format: 'ini' }, '[a]\nb = 1\n\n[c]\nd = 1\n', (file) => file.unsetSync(['c', 'd']), '[a]\nb = 1\n'],
  ['unless comments are under it', { format: 'ini' }, '[a]\nb = 1\n# c = 2\n', (file) => file.unsetSync(['a', 'b']), '[a]\n# c = 2\n'],
  ["git's keys have no case", { format: 'gitconfig' }, '[Core]\n\tautoCRLF = x\n\ty = 1\n', (file) => file.unsetSync(['core', 'autocrlf']), '[Core]\n\ty = 1\n'],
])('set and unset: %s', (_, options, before, change, after) => {
  const { settings, text } = setUp(before, options);
  change(settings);
  expect(text()).toBe(after);
});

test('set refuses what would lose a value or fail the schema', () => {
  const { settings, text } = setUp('{"a":"x","l":[]}', { schema: z.looseObject({ a: z.string() }) });
  expect(() => settings.setSync(['a', 'b'], 1)).toThrow('a.b cannot be set, since a is a string');
  expect(() => settings.setSync(['l', 2], 1)).toThrow('l[2] cannot be set, since l is an array of 0');
  expect(() => settings.setSync('a', 1)).toThrow(/: a: /);
  expect(() => settings.setSync('b', { c: Number.NaN })).toThrow('b.c is NaN');
  expect(() => settings.setSync('b', undefined)).toThrow('use unset');
  expect(() => settings.setSync([], 1)).toThrow('key must be');
  expect(text()).toBe('{"a":"x","l":[]}');
});

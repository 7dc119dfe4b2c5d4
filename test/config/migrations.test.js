import fs from 'node:fs';
import { configFile } from 'exactfs/config';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { modes } from '../support/modes.js';
import { inChild } from '../support/processes.js';
import { intercept } from '../support/seam.js';
import { setUp } from './support.js';

const OLD = '# all\n\n# the proxy expects this\nport: 80 # not 8080\n# why\nold: x\n';
const NEW = '# all\n\nversion: 10\nserver:\n  # the proxy expects this\n  port: 80 # not 8080\n# why\nname: x\n';

function migrating(content, options) {
  const ran = [];
  const migrations = {
    10(draft) {
      ran.push(10);
      draft.name = draft.old;
      draft.absent = draft.missing;
      delete draft.old;
    },
    2(draft) {
      ran.push(2);
      draft.server = { port: draft.port };
      delete draft.port;
    },
  };
  return { ran, ...setUp(content, { format: 'yaml', migrations, ...options }) };
}
const lines = (text) => text.split('\n').sort();

describe.each(modes)('$name', ({ call }) => {
  test.each([['get'], ['update', () => {}], ['origin', 'name']])(
    '%s runs them once, in order, and comments follow their keys',
    async (method, ...args) => {
      const { settings, ran, text } = migrating(OLD);
      await call(settings, method, ...args);
      expect(await call(settings, 'get')).toEqual({ server: { port: 80 }, name: 'x', version: 10 });
      expect([ran, lines(text())]).toEqual([[2, 10], lines(NEW)]);
      expect(text()).toMatch(/ {2}# the proxy expects this\n {2}port: 80 # not 8080\n.*# why\nname: x/s);
    },
  );

  test('only those after the version of the file run', async () => {
    const { settings, ran } = migrating('version: 2\nold: x\n');
    expect([await call(settings, 'get'), ran]).toEqual([{ version: 10, name: 'x' }, [10]]);
  });

  test('a new file needs none, and is marked when it is first written', async () => {
    const { path, settings, ran, text } = migrating(undefined);
    await call(settings, 'update', () => {});
    expect([await call(settings, 'get'), fs.existsSync(path)]).toEqual([{}, false]);
    await call(settings, 'set', 'port', 1);
    expect([text(), ran]).toEqual(['port: 1\nversion: 10\n', []]);
  });

  test('a failure, or a result that fails the schema, leaves the file as it was', async () => {
    const failing = setUp(OLD, {
      format: 'yaml',
      migrations: { 1: (draft) => delete draft.port, 2: () => JSON.parse('?') },
    });
    await expect(call(failing.settings, 'get')).rejects.toThrow(SyntaxError);
    const invalid = migrating(OLD, { schema: z.object({ name: z.number() }) });
    await expect(call(invalid.settings, 'get')).rejects.toThrow(/: name: /);
    expect([failing.text(), invalid.text()]).toEqual([OLD, OLD]);
  });

  test('a file from a later version is read, and never written', async () => {
    const { settings, text } = migrating('version: 11\na: 1\n');
    expect(await call(settings, 'get')).toEqual({ version: 11, a: 1 });
    for (const [method, ...args] of [['update', () => {}], ['set', 'a', 2], ['unset', 'version'], ['reset']]) {
      await expect(call(settings, method, ...args)).rejects.toMatchObject({ code: 'EXACTFS_UNKNOWN_VERSION' });
    }
    expect(text()).toBe('version: 11\na: 1\n');
  });

  test('a layer below that may not be written is migrated in memory, once', async () => {
    const { settings, ran, text } = migrating(OLD);
    intercept((name, _, proceed) => {
      if (name === 'rename') throw Object.assign(new Error('read-only'), { code: 'EROFS' });
      return proceed();
    });
    const top = setUp(undefined, { defaults: settings }).settings;
    for (let time = 0; time < 2; time++) expect((await call(top, 'get')).server).toEqual({ port: 80 });
    expect([ran, text()]).toEqual([[2, 10], OLD]);
  });
});

test('a watch migrates first, and tells only of the result', async () => {
  const { settings } = migrating(OLD);
  const heard = [];
  onTestFinished(settings.watch(({ version }) => heard.push(version), { onError: (error) => heard.push(error) }));
  await vi.waitFor(() => expect(heard).toEqual([10]), { timeout: 30_000, interval: 2 });
});

test('an update cannot drop the version, and migrations may be async', async () => {
  const migrations = { 1: async (draft) => Object.assign(draft.ui, { runs: Number(await draft.ui.runs) + 1 }) };
  const { settings, text } = setUp('[ui]\nruns = 0\n', { format: 'ini', migrations, versionKey: ['meta', 'format'] });
  await settings.update((draft) => delete draft.meta);
  await settings.unset(['meta', 'format']);
  expect(text()).toBe('[ui]\nruns = 1\n\n[meta]\nformat = 1\n');
});

test('of three processes that start at once, one runs a migration', async () => {
  const { path, text } = setUp('{"runs":0}');
  const start = async ({ load }, path) => {
    let runs = 0;
    const migrations = { 1: (draft) => [runs++, draft.runs++] };
    await (await load('exactfs/config')).configFile(path, { migrations }).get();
    return runs;
  };
  const runs = await Promise.all([0, 1, 2].map(() => inChild(start, [path])));
  expect([runs.sort(), text()]).toEqual([[0, 0, 1], '{"runs":1,"version":1}']);
});

test('misuse is named', () => {
  expect(() => configFile('f', { migrations: { '1.0.0': () => {} } })).toThrow(
    "a migration's number must be a whole number",
  );
  expect(migrating('version: 1.2.3\n').settings.getSync).toThrow("name another key in the option 'versionKey'");
});

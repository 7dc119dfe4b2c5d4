import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { configFile } from 'exactfs/config';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { savedAs } from '../cache/saved-as.js';
import { modes } from '../support/modes.js';
import { runsOn } from '../support/runs-on.js';
import { scratch } from '../support/scratch.js';
import { coarseClock, manualClock, recordCalls } from '../support/seam.js';
import { edited, set, setUp } from './support.js';

const defaults = { port: 80, log: { level: 'info', files: ['a'] } };
const until = (check) => vi.waitFor(check, { timeout: 30_000, interval: 2 });

describe.each(modes)('$name', ({ call }) => {
  test.each([undefined, '', ' \n', '// a\n/* b */', '\ufeff', '{}'])(
    'a file of %j gives the defaults',
    async (content) => {
      expect(await call(setUp(content, { defaults }).settings, 'get')).toStrictEqual(defaults);
    },
  );

  test("the value is merged and deeply frozen, and the caller's defaults are not", async () => {
    const { settings } = setUp('{ "log": { "files": [] }, "more": [{}], }', { defaults });
    const value = await call(settings, 'get');
    expect(value).toStrictEqual({ port: 80, log: { level: 'info', files: [] }, more: [{}] });
    expect([value, value.log.files, value.more[0], defaults.log].map(Object.isFrozen)).toEqual([
      true,
      true,
      true,
      false,
    ]);
    expect(await call(settings, 'get')).toBe(value);
  });

  test('an edit that no stat shows is seen, and a file at rest costs one stat', async () => {
    const [stat, advance] = [coarseClock({ tick: 1e9 }), manualClock()];
    const { path, settings } = setUp('{"a":1}');
    const [before] = [stat(path), await call(settings, 'get')];
    fs.writeFileSync(path, '{"a":2}');
    expect([await call(settings, 'get'), stat(path).ctimeMs]).toEqual([{ a: 2 }, before.ctimeMs]);
    advance(3000);
    await call(settings, 'get');
    const calls = recordCalls();
    await call(settings, 'get');
    expect(calls).toEqual(['stat']);
  });

  test('an update makes its folders, and writes no default that it did not change', async () => {
    runsOn('posix');
    const path = join(scratch(), 'a/b/settings.json');
    const settings = configFile(path, { defaults, mode: 0o600 });
    const value = await call(settings, 'update', (draft) => draft.log.files.push('b'));
    expect([value, Object.isFrozen(value.log)]).toStrictEqual([
      { port: 80, log: { level: 'info', files: ['a', 'b'] } },
      true,
    ]);
    expect(JSON.parse(fs.readFileSync(path))).toEqual({ log: { files: ['a', 'b'] } });
    expect([fs.statSync(path).mode & 0o777, fs.readdirSync(dirname(path))]).toEqual([0o600, ['settings.json']]);
    expect(await call(settings, 'update', (draft) => delete draft.log)).toEqual(defaults);
  });

  test.each([undefined, '{ "port": 81.0 }'])('if nothing changes in %j, nothing is written', async (content) => {
    const { path, settings } = setUp(content, { defaults });
    const before = fs.statSync(path, { throwIfNoEntry: false });
    await call(settings, 'update', (draft) => Object.assign(draft, { port: draft.port, log: { files: ['a'] } }));
    expect(fs.statSync(path, { throwIfNoEntry: false })?.ino).toBe(before?.ino);
  });

  test('any string is a key like any other', async () => {
    const { settings, text } = setUp('{ "__proto__": { "a": 1 } }', { defaults: { nested: {} } });
    const keys = ['__proto__', 'constructor', 'toString', 'then', '', 'a.b', '\ud800\n'];
    await call(settings, 'update', (draft) => {
      for (const key of keys) for (const object of [draft, draft.nested]) object[key] = { ...object[key], b: 2 };
    });
    for (const value of [await call(settings, 'get'), JSON.parse(text())]) {
      expect([Object.keys(value).length, Object.keys(value.nested)]).toEqual([keys.length + 1, keys]);
      expect(Object.getOwnPropertyDescriptor(value, '__proto__').value).toEqual({ a: 1, b: 2 });
    }
  });

  test.each([
    ['{\r\n  "a": 1\r\n  "b": 2\r\n}', ':3:3: not valid JSON: expected a comma'],
    ['{\n  "a": "C:\\Users"\n}', ':2:8: not valid JSON: this string has an unknown escape'],
    ['{ “a”: 1 }', ":1:3: not valid JSON: unexpected '“' (U+201C)"],
    ['{ "a": [1', ":1:10: not valid JSON: expected a closing ']'"],
    ['{} /* ', ':1:4: not valid JSON: this comment is never closed'],
    ['{}\n<<<<<<< ours', ":2:1: not valid JSON: unexpected '<'"],
    ['{"a":NaN}', ':1:6: not valid JSON: JSON has no NaN'],
    ['\0'.repeat(64), ':1:1: NUL bytes stand in place of the text, as when the power fails'],
    [`{\n"a": ${'\0'.repeat(9)}`, ':2:6: NUL bytes stand in place of the text'],
    ['null', ': the top level must be an object of settings, not null'],
    ['{"a":'.repeat(100_000), ': values are nested more than 256 levels deep'],
    [`{"a":${'['.repeat(300)}${']'.repeat(300)}}`, ': values are nested more than 256 levels deep'],
  ])('broken file %# is named with its cause, and never replaced', async (content, problem) => {
    const { path, settings, text } = setUp(content);
    await expect(call(settings, 'get')).rejects.toThrow(path + problem);
    await expect(call(settings, 'update', set({ a: 2 }))).rejects.toThrow(path + problem);
    expect(text()).toBe(content);
  });

  test('a file over the limit is refused unread, and none is written', async () => {
    const { path, settings } = setUp('');
    const limit = { code: 'EXACTFS_LIMIT', path };
    await expect(call(settings, 'update', set({ a: 'x'.repeat(2 ** 24) }))).rejects.toMatchObject(limit);
    fs.truncateSync(path, 2 ** 30);
    const calls = recordCalls();
    await expect(call(settings, 'get')).rejects.toMatchObject(limit);
    await expect(call(settings, 'update', set({ a: 1 }))).rejects.toMatchObject(limit);
    expect(calls).not.toContain('read');
  });

  test('a file may hold an array, unless the defaults are an object', async () => {
    const { path, settings, text } = setUp(undefined, { defaults: ['a'] });
    expect(await call(settings, 'update', (draft) => draft.push('b'))).toEqual(['a', 'b']);
    expect([JSON.parse(text()), await call(configFile(path), 'unset', [0])]).toEqual([['a', 'b'], ['b']]);
    await expect(call(configFile(path, { defaults }), 'get')).rejects.toThrow(
      'must be an object of settings, not an array',
    );
  });

  test('reset saves each broken file beside it, as private as it was, and starts again', async () => {
    const { path, settings } = setUp(undefined, { defaults });
    expect([await call(settings, 'reset'), fs.existsSync(path)]).toEqual([undefined, false]);
    for (const [number, broken] of [
      [1, Buffer.alloc(64)],
      [2, Buffer.from([0xff, 1])],
    ]) {
      fs.writeFileSync(path, broken, { mode: 0o600 });
      const saved = await call(settings, 'reset');
      expect([saved, fs.readFileSync(saved), fs.statSync(saved).mode & 0o777]).toEqual([
        `${path}.${number}.bak`,
        broken,
        0o600,
      ]);
      expect(await call(settings, 'get')).toEqual(defaults);
    }
    expect((await call(settings, 'set', 'port', 81)).port).toBe(81);
  });

  test('a callback that throws, or returns its result in place of changing the draft, writes nothing', async () => {
    const { settings, text } = setUp('{"a":1}');
    await expect(call(settings, 'update', (draft) => [draft.a++, JSON.parse('?')])).rejects.toThrow(SyntaxError);
    await expect(call(settings, 'update', (draft) => ({ ...draft, a: 2 }))).rejects.toThrow(/change the draft itself/);
    expect([text(), await call(settings, 'get')]).toEqual(['{"a":1}', { a: 1 }]);
  });
});

test.each(Object.entries(savedAs))('a file saved as %s stays so', (_, save) => {
  const { path, settings } = setUp(save('{\n  "a": "é" // 😀\n}\n'));
  expect(settings.updateSync(set({ b: 'ü' }))).toEqual({ a: 'é', b: 'ü' });
  expect(fs.readFileSync(path)).toEqual(save('{\n  "a": "é", // 😀\n  "b": "ü"\n}\n'));
});

test.each([
  ['windows-1252', '\x80\xe9', '€é', '“ü😀', '\x93\xfc\\ud83d\\ude00'],
  // The second byte of the first character is a backslash, and the second character has two spellings.
  ['shift_jis', '\x95\x5c\x87\x90', '表≒', 'あé', '\x82\xa0\\u00e9'],
  ['gb18030', '\x81\x30\x84\x36', '¥', '中', '\xd6\xd0'],
])('a file in %s stays so once that is named, and is refused until then', (encoding, bytes, text, added, written) => {
  const { path, settings } = setUp(Buffer.from(`{"a":"${bytes}"}`, 'latin1'), { encoding });
  expect(() => configFile(path).updateSync(set({ b: 1 }))).toThrow(/not valid UTF-8 at line 1.*'encoding'/);
  expect(settings.updateSync(set({ b: added }))).toEqual({ a: text, b: added });
  expect(fs.readFileSync(path, 'latin1')).toBe(`{"a":"${bytes}","b":"${written}"}`);
});

const loop = {};
loop.back = loop;
test.each([
  [undefined, 'x is undefined, which JSON cannot hold; to remove a key, use `delete`'],
  [[1, Number.NaN], 'x[1] is NaN'],
  [new Array(1), 'x[0] is undefined'],
  [{ 'a b': -Infinity }, 'x["a b"] is -Infinity'],
  [1n, 'x is a bigint'],
  [new Date(), 'x is a Date'],
  [new Map(), 'x is a Map'],
  [() => {}, 'x is a function'],
  [Promise.resolve(), 'x is a Promise'],
  [loop, 'x.back contains itself'],
])('value %# that JSON cannot hold is refused by name', (x, problem) => {
  expect(() => edited('{"x":0}', set({ x }))).toThrow(problem);
});

test('an async callback is awaited, in the order of the calls, and refused by the Sync twin', async () => {
  const { settings } = setUp('{"list":[]}');
  await Promise.all([0, 1, 2, 3].map((item) => settings.update(async (draft) => draft.list.push(await item))));
  expect(() => settings.updateSync(async (draft) => draft.list.pop())).toThrow(/use the async form/);
  expect(settings.getSync()).toEqual({ list: [0, 1, 2, 3] });
});

test('a loop that waits for a change lets it happen', async () => {
  const advance = manualClock();
  const { path, settings } = setUp('{}');
  for (let round = 0; round < 2; round++) advance(settings.getSync() && 3000);
  setImmediate(() => fs.writeFileSync(path, '{"isDone":true}'));
  let rounds = 0;
  while (rounds < 1e5 && !(await settings.get()).isDone) rounds++;
  expect(rounds).toBeLessThan(1e5);
});

test('a watch hears of new values and of a broken file, but not of a new comment', async () => {
  const { path, settings } = setUp(undefined, { defaults: { port: 80 } });
  const heard = [];
  onTestFinished(settings.watch(({ port }) => heard.push(port), { onError: ({ line }) => heard.push(`line ${line}`) }));
  await until(() => expect(heard).toEqual([80]));
  await settings.update(set({ port: 81 }));
  await until(() => expect(heard).toEqual([80, 81]));
  fs.appendFileSync(path, '// a comment\n');
  await new Promise((resolve) => setTimeout(resolve, 50));
  fs.appendFileSync(path, '?');
  await until(() => expect(heard).toEqual([80, 81, 'line 5']));
  fs.writeFileSync(path, '{"port":82}');
  await until(() => expect(heard).toEqual([80, 81, 'line 5', 82]));
});

test.each([
  ['yaml', 'a: "é" # 😀\n', 'a: "é" # 😀\nb: ü\n'],
  ['toml', 'a = "é" # 😀\n', 'a = "é" # 😀\nb = "ü"\n'],
  ['ini', '# 😀\na = é\n', '# 😀\na = é\nb = ü\n'],
])('a file of %s stays as it was saved, too', (format, before, after) => {
  for (const save of Object.values(savedAs)) {
    const { path, settings } = setUp(save(before), { format });
    expect([settings.setSync('b', 'ü'), fs.readFileSync(path)]).toEqual([{ a: 'é', b: 'ü' }, save(after)]);
  }
});

test('no two integers are read as one, and a schema that wants numbers still gets them', () => {
  const content = '{"ids":[1234567890123456789,1234567890123456788,1152921504606847000],"n":0}';
  expect(setUp(content).settings.getSync().ids).toEqual([1234567890123456789n, 1234567890123456788n, 2 ** 60]);
  const { settings, text } = setUp(content, { schema: z.object({ ids: z.array(z.number()) }) });
  expect(settings.updateSync((draft) => draft.ids.shift()).ids).toEqual([Number(1234567890123456788n), 2 ** 60]);
  expect(text()).toBe('{"ids":[1234567890123456788,1152921504606847000],"n":0}');
});

test('a file whose name suggests another format is told of the option', () => {
  const folder = scratch({ 'a.yaml': 'a: 1\n' });
  expect(configFile(join(folder, 'a.yaml')).getSync).toThrow("give the option format: 'yaml'");
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  configFile(join(folder, 'b.toml')).setSync('a', 1);
  expect(warn.mock.calls[0][0]).toContain("give the option format: 'toml'");
});

test('a change to a large file differs only there, and is checked too', () => {
  const list = Array.from({ length: 20_000 }, (_, id) => ({ id, name: `"a record" ] ${id}`, tags: [] }));
  const { settings, text } = setUp(JSON.stringify({ list }, null, 1));
  function change({ list }) {
    list[19_000].name = 'new';
    list[5].tags.push('x');
    delete list[6].id;
  }
  change({ list });
  const value = settings.updateSync(change);
  expect([
    text() === JSON.stringify({ list }, null, 1),
    Object.isFrozen(value.list[5].tags),
    text().length > 2 ** 20,
  ]).toEqual([true, true, true]);
});

test('a path that only looks like one is refused', () => {
  expect(() => configFile('~/settings.json')).toThrow(/only a shell expands.*homedir/);
  expect(() => configFile('s3://bucket/settings.json')).toThrow(/not a URL.*S3Store/);
});

test('misuse is named', () => {
  for (const name of ['defaults', 'schema', 'format', 'encoding']) {
    expect(() => configFile('file', { [name]: 'x' })).toThrow(`${name} must be`);
  }
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  setUp('', { default: {}, timeout: 1000 }).settings.updateSync(() => {}, { fsnyc: false });
  expect(warn.mock.calls.map(([message]) => message)).toEqual([
    expect.stringMatching(/^configFile .*'default'.*'defaults'/),
    expect.stringMatching(/^update .*'fsnyc'.*'fsync'/),
  ]);
});

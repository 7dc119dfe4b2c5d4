// configFile beside conf, on a file of 50 settings.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { promisify } from 'node:util';
import Conf from 'conf';
import { configFile } from 'exactfs/config';
import { compare, figure } from '../compare.js';

const CONTENT = {
  port: 80,
  ...Object.fromEntries(Array.from({ length: 49 }, (_, index) => [`setting${index}`, `value ${index}`])),
};
const KEEPS = 'no update is lost; comments stay';

/** Each defines `set(key)` for the file config.json in the folder `cwd`. */
const WRITERS = {
  configFile: `import { configFile } from 'exactfs/config';
    const settings = configFile(cwd + '/config.json');
    const set = (key) => settings.update((draft) => { draft[key] = true; });`,
  conf: `import Conf from 'conf';
    const settings = new Conf({ cwd });
    const set = (key) => settings.set(key, true);`,
};

async function keysLost(writer, cwd) {
  const source = `const [, cwd, name] = process.argv; ${writer}
    console.log('ready');
    for await (const _ of process.stdin);
    for (let key = 0; key < 50; key++) await set(name + key);`;
  const options = { cwd: new URL('../..', import.meta.url) };
  const runs = [...'abcd'].map((name) =>
    promisify(execFile)(process.execPath, ['--input-type=module', '-e', source, cwd, name], options),
  );
  await Promise.race([
    Promise.all(runs),
    Promise.all(runs.map(({ child }) => new Promise((resolve) => child.stdout.once('data', resolve)))),
  ]);
  for (const { child } of runs) child.stdin.end();
  await Promise.all(runs);
  return 200 - Object.keys(JSON.parse(fs.readFileSync(join(cwd, 'config.json')))).length;
}

/** About 10 MB each. */
const LARGE = {
  'a lock file': () => ({
    packages: Object.fromEntries(
      Array.from({ length: 30_000 }, (_, index) => [
        `node_modules/package-${index}`,
        {
          version: `1.${index}.0`,
          integrity: `sha512-${String(index).repeat(20)}`,
          dev: true,
          dependencies: { a: '^1.0.0', b: '^2.0.0' },
          os: ['linux'],
        },
      ]),
    ),
  }),
  'a list of records': () => ({
    records: Array.from({ length: 80_000 }, (_, id) => ({ id, name: `record ${id}`, tags: ['a', 'b'] })),
  }),
};

/** Each sets `port` in the file at `path`, and syncs it. */
const LARGE_WRITERS = {
  configFile: `(await import('exactfs/config')).configFile(path);
    const run = () => ready.updateSync((draft) => { draft.port = port; }, { fsync: 'file' });`,
  'JSON.parse and stringify': `await import('node:fs');
    const run = () => {
      const value = JSON.parse(ready.readFileSync(path, 'utf8'));
      value.port = port;
      ready.writeFileSync(path, JSON.stringify(value, null, 2), { flush: true });
    };`,
};

/** In a process of its own, with a small heap. The memory is what the change adds to the peak. */
async function changeLarge(writer, path, port) {
  const source = `const [path, port] = [process.argv[1], ${port}]; const ready = ${writer}
    const [began, before] = [performance.now(), process.memoryUsage.rss()];
    run();
    console.log(JSON.stringify({ time: performance.now() - began, memory: 1024 * process.resourceUsage().maxRSS - before }));`;
  const args = ['--max-old-space-size=512', '--input-type=module', '-e', source, path];
  return JSON.parse(
    (await promisify(execFile)(process.execPath, args, { cwd: new URL('../..', import.meta.url) })).stdout,
  );
}

async function* largeFiles(folder) {
  const path = join(folder, 'large.json');
  for (const [shape, make] of Object.entries(LARGE)) {
    fs.writeFileSync(path, JSON.stringify({ ...make(), port: 0 }, null, 2));
    const memory = [];
    const contenders = Object.entries(LARGE_WRITERS).map(([name, writer], index) => ({
      name,
      guarantee: index === 0 ? KEEPS : 'no lock; not atomic',
      run: (port) => changeLarge(writer, path, port),
      time: ({ time }) => time,
      check(result, port) {
        assert.ok(fs.readFileSync(path, 'latin1').endsWith(`"port": ${port}\n}`));
        memory[index] = result.memory;
      },
    }));
    const title = `change one key in 10 MB, ${shape}`;
    yield compare({ title, contenders, targets: { 'JSON.parse and stringify': 3 }, rounds: 5 });
    yield figure(`${title}: memory over that of JSON.parse and stringify`, memory[0] / memory[1], 'times', 3);
  }
}

/** Work that grows in step with the number of updates takes ten times as long. */
function* manyAtOnce(folder) {
  const path = join(folder, 'many.json');
  const CHANGES = {
    'each counts up': [(draft) => draft.port++, (value) => value.port - 80],
    'each adds a key': [
      (draft, index) => Object.assign(draft, { [`key${index}`]: index }),
      (value) => Object.keys(value).length - 50,
    ],
  };
  for (const [kind, [change, countIn]] of Object.entries(CHANGES)) {
    const contenders = [1000, 100].map((count) => ({
      name: `${count} updates`,
      guarantee: KEEPS,
      before: () => fs.writeFileSync(path, JSON.stringify(CONTENT, null, '\t')),
      run() {
        const settings = configFile(path);
        return Promise.all(
          Array.from({ length: count }, (_, index) => settings.update((draft) => change(draft, index))),
        );
      },
      check: () => assert.equal(countIn(JSON.parse(fs.readFileSync(path))), count),
    }));
    yield compare({ title: `updates at once, ${kind}`, contenders, targets: { '100 updates': 10 }, rounds: 5 });
  }
}

export default async function* ({ folder }) {
  const [ours, theirs] = [join(await folder(), 'config.json'), join(await folder(), 'config.json')];
  for (const path of [ours, theirs]) fs.writeFileSync(path, JSON.stringify(CONTENT, null, '\t'));
  const settings = configFile(ours, { defaults: { port: 1 } });
  const conf = new Conf({ cwd: join(theirs, '..'), defaults: { port: 1 } });
  settings.getSync();
  await delay(2200);

  const reader = (name, run) => ({
    name,
    guarantee: 'never stale',
    run,
    check: (found) => assert.equal(found.port ?? found, 80),
  });
  for (const [form, get] of [
    ['sync', settings.getSync],
    ['async', settings.get],
  ]) {
    yield compare({
      title: `get a setting at rest, ${form}`,
      contenders: [reader('configFile', get), reader('conf', () => conf.get('port'))],
      targets: { conf: 0.25 },
      batch: 2000,
    });
  }

  const writer = (name, guarantee, path, run) => ({
    name,
    guarantee,
    run,
    check: (_, port) => assert.deepEqual(JSON.parse(fs.readFileSync(path)), { ...CONTENT, port }),
  });
  for (const [fsync, synced] of [
    [true, 'file and folder synced'],
    ['file', 'file synced'],
  ]) {
    const update = (port) => settings.updateSync((draft) => Object.assign(draft, { port }), { fsync });
    yield compare({
      title: `change a setting, sync, ${synced}`,
      contenders: [
        writer('configFile', `${KEEPS}; ${synced}`, ours, update),
        writer('conf', 'no lock; no comments; file synced', theirs, (port) => conf.set('port', port)),
      ],
      targets: fsync === 'file' ? { conf: 1 } : {},
      batch: 20,
    });
  }

  yield* largeFiles(await folder());
  yield* manyAtOnce(await folder());

  for (const [name, source] of Object.entries(WRITERS)) {
    const lost = await keysLost(source, await folder());
    yield figure(`keys lost of 200 that four processes set, ${name}`, lost, 'keys', name === 'conf' ? undefined : 0);
  }
}

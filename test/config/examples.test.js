import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { projectRoot, start } from '../support/processes.js';
import { scratch } from '../support/scratch.js';

function run(example, ...args) {
  const program = start([process.execPath, `build/examples/${example}/main.js`, ...args]);
  onTestFinished(() => program.kill());
  return program;
}

test('json-config changes and follows a file with comments, and leaves it alone after an error', async () => {
  const path = join(scratch({ file: '{\n  "port": 80 // mine\n}\n' }), 'file');
  const watcher = run('json-config', path, '--watch');
  expect(await watcher.line()).toBe('{"port":80,"logLevel":"info"}');
  const [good, bad] = await Promise.all(
    [
      ['name', 'x'],
      ['port', 'x'],
    ].map((args) => run('json-config', path, ...args).ended),
  );
  expect([good.code, bad.code, bad.stderr]).toEqual([0, 1, expect.stringContaining('file: port: ')]);
  expect(await watcher.line()).toBe('{"port":80,"logLevel":"info","name":"x"}');
  expect(fs.readFileSync(path, 'utf8')).toBe('{\n  "port": 80, // mine\n  "name": "x"\n}\n');
});

test('config gets, sets and unsets a key above the settings of the user', async () => {
  const root = scratch({ 'home/demo-nodejs/config.toml': '[ui]\npager = "less"\n', 'demo.yaml': 'name: x # ours\n' });
  const program = join(projectRoot, 'build/examples/json-config/config.js');
  const options = { cwd: root, env: { ...process.env, XDG_CONFIG_HOME: join(root, 'home') }, encoding: 'utf8' };
  const config = (...args) => execFileSync(process.execPath, [program, ...args], options);
  const text = () => fs.readFileSync(join(root, 'demo.yaml'), 'utf8');
  expect(config('get', 'ui.color')).toBe('true default\n');
  config('set', 'ui.pager', 'no');
  expect([config('get', 'ui.pager'), text()]).toEqual([
    `"no" ${join(root, 'demo.yaml')}\n`,
    'name: x # ours\nui:\n  pager: "no"\n',
  ]);
  config('unset', 'ui.pager');
  expect([config('get', 'ui.pager'), text()]).toEqual([
    `"less" ${join(root, 'home/demo-nodejs/config.toml')}\n`,
    'name: x # ours\n',
  ]);
});

test('bookmark-server answers with every same-size change at once, and sends it as an event', async () => {
  const root = scratch({ '.hg/bookmarks': '' });
  const write = (text) => fs.writeFileSync(join(root, '.hg/bookmarks'), text);
  const url = await run('bookmark-server', root).line();
  const events = (await fetch(new URL('events', url))).body.pipeThrough(new TextDecoderStream()).getReader();
  async function hear(wanted) {
    let text = '';
    while (!text.includes(wanted)) {
      const { done, value } = await events.read();
      expect(done).toBe(false);
      text += value;
    }
  }
  for (const digit of '0123456789') {
    write(`${digit.repeat(40)} main\n`);
    expect(await (await fetch(url)).json()).toEqual({ main: digit.repeat(40) });
  }
  await hear(`event: bookmarks\ndata: {"main":"${'9'.repeat(40)}"}`);
  write('broken');
  await hear('event: broken');
  expect([(await fetch(url)).status, (await fetch(`${url}/x`)).status]).toEqual([500, 404]);
  await events.cancel();
});

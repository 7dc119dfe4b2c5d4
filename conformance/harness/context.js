// The `t` that a case gets. conformance/README.md lists its members.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { dirname } from 'node:path';
import * as exactfs from 'exactfs';
import { intercept, restore, systemError } from './faults.js';
import { sleep, startRemote, until } from './remote.js';
import { twins } from './twins.js';

/** Thrown to end a case without a verdict. */
export class NotRun extends Error {
  constructor(outcome, why) {
    super(why);
    this.outcome = outcome;
  }
}

function files(tree) {
  for (const [path, content] of Object.entries(tree)) {
    fs.mkdirSync(path.endsWith('/') ? path : dirname(path), { recursive: true });
    if (!path.endsWith('/')) fs.writeFileSync(path, content);
  }
}

function tree(root = '.', prefix = '') {
  const names = fs.readdirSync(`${root}/${prefix}`).filter((name) => name !== '.exactfs');
  if (names.length === 0 && prefix) return { [prefix]: '' };
  const entries = names.map((name) => {
    const path = `${root}/${prefix}${name}`;
    const stat = fs.lstatSync(path);
    if (stat.isDirectory()) return tree(root, `${prefix}${name}/`);
    if (stat.isSymbolicLink()) return { [prefix + name]: `-> ${fs.readlinkSync(path)}` };
    return { [prefix + name]: stat.isFile() ? fs.readFileSync(path, 'utf8') : '(special)' };
  });
  return Object.assign({}, ...entries);
}

async function fails(attempt, code, message = /./) {
  try {
    await attempt();
  } catch (error) {
    if (![code].flat().includes(error.code)) throw error;
    assert.match(error.message, message);
    return error;
  }
  assert.fail(`it succeeded, where ${code} was expected`);
}

const block = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);

export function createContext(link, { place, can, file, mode, folder }) {
  const sync = mode === 'sync';
  const t = {
    sync,
    place,
    can,
    exactfs: twins(exactfs, sync),
    use: (object) => twins(object, sync),
    files,
    tree,
    text: (path) => fs.readFileSync(path, 'utf8'),
    fails,
    sleep,
    until,
    intercept,
    restore,
    systemError,

    doesNotApply(why) {
      throw new NotRun('inapplicable', why);
    },
    needsLinuxRoot() {
      if (place.host !== 'linux') t.doesNotApply('it is about Linux');
      if (!place.isolated) throw new NotRun('skipped', 'needs root');
    },

    start({ name }, argument, { under = [], onSecondHost = false } = {}) {
      if (under.length > 0) t.needsLinuxRoot();
      if (onSecondHost && !place.isNetwork) t.doesNotApply('there is no second host');
      const task = { name, argument, can, file, mode, folder };
      return startRemote(link, { type: 'start', under, onSecondHost, task });
    },
    secondHost() {
      if (!place.isNetwork) t.doesNotApply('there is no second host');
      link.secondHost ??= startRemote(link, { type: 'start', under: [], onSecondHost: true, task: { folder: '.' } });
      const { ask } = link.secondHost;
      return ({ name }, argument) => ask({ name, argument, can, file, mode, folder });
    },
    async shell(script) {
      t.needsLinuxRoot();
      const { code, output } = await startRemote(link, { type: 'shell', script, folder }).ended();
      if (code === 127) throw new NotRun('skipped', output.trim());
      assert.equal(code, 0, `${script}\n${output}`);
      return output;
    },
    say: (word, value) => link.send({ type: 'said', word, value }),
    freeze(word = 'frozen', value = undefined) {
      t.say(word, value);
      for (;;) block();
    },
    idle(word = 'idle', value = undefined) {
      t.say(word, value);
      return new Promise(() => setInterval(() => {}, 1000));
    },
  };
  return t;
}

// Runs the cases in one place: mounts it, starts its runtime, and serves the cases' requests for other processes.
// Usage: node supervise.js FOLDER, where FOLDER holds plan.json and gets results.json.
import { spawn } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { create, receiver } from '../harness/messages.js';
import { run } from './commands.js';

const scratch = process.argv[2];
const plan = JSON.parse(fs.readFileSync(join(scratch, 'plan.json'), 'utf8'));
const CASE_TIMEOUT = plan.inGuest ? 600_000 : 180_000;
const { command = [process.execPath], drive = '' } = plan;
const [work, mailbox] = ['work', 'mailbox'].map((name) => join(scratch, name));
const env = {
  ...process.env,
  NO_COLOR: '1',
  DO_NOT_TRACK: '1',
  DENO_NO_UPDATE_CHECK: '1',
  DENO_DIR: join(scratch, 'deno'),
  BUN_RUNTIME_TRANSPILER_CACHE_PATH: '0',
  ...plan.env,
};
const running = new Map();
const results = [];

/** Output goes to a file, because Node under Wine cannot write to a Unix pipe. The end is posted as a message. */
function start(id, [program, ...args], cwd) {
  const log = join(mailbox, `${id}.log`);
  const fd = fs.openSync(log, 'w');
  const child = spawn(program, args, { cwd, env, stdio: ['ignore', fd, fd] });
  fs.closeSync(fd);
  running.set(id, child);
  function ended(code, signal, output = fs.readFileSync(log, 'utf8').slice(-6000)) {
    running.delete(id);
    fs.appendFileSync(join(mailbox, id), `${JSON.stringify({ type: 'exit', code, signal, output })}\n`);
  }
  child.on('exit', ended).on('error', (error) => ended(127, null, error.message));
}

function startHarness(id, order, cwd, under = []) {
  const path = join(mailbox, `${id}.json`);
  fs.writeFileSync(
    path,
    JSON.stringify({ id, place: plan.place, mailbox: drive + mailbox, work: drive + work, ...order }),
  );
  fs.chmodSync(join(mailbox, id), 0o666);
  start(id, [...under, ...command, drive + join(plan.user, 'harness/main.js'), drive + path], cwd);
}

function killAllBut(...spared) {
  for (const [id, child] of running) if (!spared.includes(id)) child.kill('SIGKILL');
}

function checkAbilities(can) {
  for (const [name, value] of Object.entries(plan.can ?? {})) {
    if (can[name] !== value)
      throw new Error(`This place should have ${name}: ${value}, and has ${JSON.stringify(can)}.`);
  }
}

/** Runs the cases from number `first` on. If one ends the process, it gives the number to go on from. */
async function runFrom(first) {
  const id = `from${first}`;
  create(join(mailbox, id));
  startHarness(id, { files: plan.files, match: plan.match, first }, scratch);
  const receive = receiver(join(mailbox, id));
  let current;
  /** The second host's process that serves case after case. */
  let server;
  let since = performance.now();
  let done = false;
  for (; ; await sleep(plan.inGuest ? 200 : 8)) {
    for (const message of receive()) {
      const { type, ...details } = message;
      if (type === 'abilities') checkAbilities(message.can);
      if (type === 'start') {
        if (!message.task.name) server = message.id;
        const under = [...(message.onSecondHost ? plan.secondHost : []), ...message.under];
        startHarness(message.id, { task: message.task }, join(work, message.task.folder), under);
      }
      if (type === 'shell') start(message.id, ['sh', '-ec', message.script], join(work, message.folder));
      if (type === 'kill') running.get(message.id)?.kill(message.signal);
      if (type === 'done') done = true;
      if (type === 'begin') [current, since] = [details, performance.now()];
      if (type === 'end') {
        results.push({ ...current, ...details, ms: performance.now() - since });
        current = undefined;
        killAllBut(id, details.outcome === 'failed' ? undefined : server);
      }
      if (type === 'exit') {
        killAllBut();
        if (done) return undefined;
        const late = performance.now() - since > CASE_TIMEOUT;
        const text = `${late ? 'It timed out' : `The process ended with ${message.signal ?? message.code}`}.\n${message.output}`;
        if (!current) throw new Error(text);
        results.push({ ...current, outcome: 'failed', text });
        return current.number + 1;
      }
    }
    if (performance.now() - since > CASE_TIMEOUT) killAllBut();
  }
}

try {
  for (const folder of [work, mailbox]) fs.mkdirSync(folder);
  // Daemons outlive the script, so it must not hand them a pipe that we wait for.
  const script = `exec >mount.log 2>&1; ${plan.mount}`;
  if (plan.mount) {
    await run(['sh', '-ec', script], { cwd: scratch, env }).catch(() => {
      throw new Error(`It could not be set up:\n${fs.readFileSync(join(scratch, 'mount.log'), 'utf8')}`);
    });
  }
  for (let next = 0; next !== undefined; ) next = await runFrom(next);
  fs.writeFileSync(join(scratch, 'results.json'), JSON.stringify(results));
} finally {
  killAllBut();
}

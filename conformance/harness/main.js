// Runs in the place's own runtime, beside the installed package: either a list of cases, or one task that a case started.
import fs from 'node:fs';
import { join } from 'node:path';
import process from 'node:process';
import { probeAbilities } from './abilities.js';
import { createContext, NotRun } from './context.js';
import { restore } from './faults.js';
import { receiver, sender } from './messages.js';
import { polling, until } from './remote.js';
import { declared } from './test.js';

const order = JSON.parse(fs.readFileSync(process.argv[2], 'utf8'));
const { place, mailbox, id, work } = order;
const link = { mailbox, id, send: sender(join(mailbox, id)) };
if (place.isNetwork) polling.pause = 120;
const load = (file) => import(new URL(`../${file}`, import.meta.url).href);

function describe(error) {
  const text = String(error?.stack).includes(error?.message) ? error.stack : `${error}\n${error?.stack}`;
  const causes = [error?.cause ?? [], error?.errors ?? []].flat().map((cause) => `\ncaused by ${describe(cause)}`);
  return `${error?.code ? `[${error.code}] ` : ''}${text}${causes.join('')}`.slice(0, 6000);
}

async function perform(task) {
  const run = (await load(task.file))[task.name];
  if (!run) throw new Error(`${task.file} must export ${task.name}`);
  return run(createContext(link, { place, ...task }), task.argument);
}

/** Performs the tasks that cases ask for. To save start-ups, the runner ends this process only when a case has failed. */
async function serve() {
  const receive = receiver(join(mailbox, `${id}.asked`));
  await until(async () => {
    for (const { task, word } of receive()) {
      process.chdir(join(work, task.folder));
      link.send({ type: 'said', word, value: await perform(task) });
    }
  });
}

async function runTask(task) {
  try {
    link.send({ type: 'result', value: await (task.name ? perform(task) : serve()) });
  } catch (error) {
    link.send({ type: 'error', text: describe(error) });
    process.exit(1);
  }
}

async function listCases() {
  const all = [];
  for (const file of order.files) {
    await load(file).catch((error) =>
      declared.push({ name: 'loads', modes: ['async'], body: () => Promise.reject(error) }),
    );
    all.push(...declared.splice(0).flatMap((one) => one.modes.map((mode) => ({ ...one, file, mode }))));
  }
  return all.filter(({ name, mode }) => `${name} (${mode})`.includes(order.match));
}

/** Why the case is expected to fail here, if it is. */
function expectation({ expectedFailure = [], mode }) {
  const isHere = (name) => [place.name, mode, `${place.name}:${mode}`].includes(name);
  return [expectedFailure].flat().find((fault) => fault.in?.some(isHere) ?? true)?.why;
}

async function runCases() {
  const can = probeAbilities(fs.mkdtempSync(join(work, 'probe')));
  link.send({ type: 'abilities', can });
  for (const [number, one] of (await listCases()).entries()) {
    if (number < order.first) continue;
    const { file, name, mode } = one;
    const folder = `case${number}`;
    link.send({ type: 'begin', number, file, name: `${name} (${mode})`, expected: expectation(one) });
    try {
      fs.mkdirSync(join(work, folder));
      process.chdir(join(work, folder));
      await one.body(createContext(link, { place, can, file, mode, folder }));
      link.send({ type: 'end', outcome: 'passed' });
    } catch (error) {
      const notRun = error instanceof NotRun;
      if (!notRun) link.secondHost = undefined;
      link.send({
        type: 'end',
        outcome: notRun ? error.outcome : 'failed',
        text: notRun ? error.message : describe(error),
      });
    } finally {
      restore();
    }
  }
  link.send({ type: 'done' });
  process.exit(0);
}

await (order.task ? runTask(order.task) : runCases());

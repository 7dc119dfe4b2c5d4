// Runs the conformance suite, and prints a table of places by results. conformance/README.md says how to use it.
import fs from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { runInGuest } from './guest/boot.js';
import { canIsolate, isInstalled, isolated, run, Skip, stopAll } from './runner/commands.js';
import { installPackage, suite } from './runner/install.js';
import { JOBS, LOCAL, PLACES } from './runner/places.js';
import { count, details, judge, markdownList, table } from './runner/report.js';

const TABLE = [...PLACES, ...JOBS];
const USAGE = `Usage: npm run conformance -- [PLACE...] [--file PREFIX]... [--match TEXT] [--package TARBALL] [--verbose] [--list]
Places: ${[LOCAL, ...TABLE].map(({ name }) => name).join(' ')}
A kind stands for all its places: runtime filesystem network test-runner build loading`;
const GUEST_TIMEOUT = 30 * 60_000;

function refuse(why) {
  console.error(`${why}\n${USAGE}`);
  process.exit(2);
}

function readArguments() {
  const options = {
    file: { type: 'string', multiple: true, default: [] },
    match: { type: 'string', default: '' },
    package: { type: 'string' },
    verbose: { type: 'boolean' },
    list: { type: 'boolean' },
  };
  try {
    return parseArgs({ options, allowPositionals: true });
  } catch (error) {
    refuse(error.message);
  }
}

function placesCalled(word) {
  const found =
    word === 'local' ? [LOCAL] : TABLE.filter(({ name, kind }) => [name, kind.replace(' ', '-')].includes(word));
  return found.length > 0 ? found : refuse(`There is no place called ${word}.`);
}

function filesCalled(prefix) {
  const found = fs.readdirSync(join(suite, 'cases')).filter((name) => name.startsWith(prefix) && name.endsWith('.js'));
  return found.length > 0
    ? found.sort().map((name) => `cases/${name}`)
    : refuse(`No file in conformance/cases starts with ${prefix}.`);
}

function has(need) {
  if (need === 'root') return canIsolate;
  return need === 'linux-x64' ? `${process.platform}-${process.arch}` === need : isInstalled(need);
}

async function runCases(place, folder, selection) {
  const { tools, nodes, ...prepared } = await place.prepare(folder);
  const isNetwork = place.kind === 'network';
  const about = { name: place.name, host: process.platform, isolated: canIsolate, isNetwork, tools, nodes };
  const plan = { ...selection, ...prepared, place: about };
  fs.writeFileSync(join(folder, 'plan.json'), JSON.stringify(plan));
  const command = [process.execPath, join(suite, 'runner/supervise.js'), folder];
  if (plan.inGuest)
    await runInGuest(['sh', '-ec', '"$@"; cp "$3/results.json" /shared', 'sh', ...command], folder, GUEST_TIMEOUT);
  else await run(canIsolate ? isolated(command) : command);
  return JSON.parse(fs.readFileSync(join(folder, 'results.json'), 'utf8'));
}

async function runPlace(place, scratch, selection) {
  const start = performance.now();
  const folder = join(scratch, place.name);
  let results;
  try {
    const missing = place.needs.filter((need) => !has(need));
    if (missing.length > 0) throw new Skip(`needs ${missing.join(', ')}`);
    fs.mkdirSync(folder);
    results = await runCases(place, folder, selection);
    if (results.length === 0) throw new Error('No case was run.');
  } catch (error) {
    results = [{ name: 'the whole place', outcome: error instanceof Skip ? 'skipped' : 'failed', text: error.message }];
  }
  return { place, results: results.map(judge), seconds: (performance.now() - start) / 1000 };
}

async function runAll(places, scratch, selection, verbose) {
  const runs = [];
  // These take the longest, so they start first.
  const isSlow = ({ name, kind }) => kind === 'network' || name === 'wine';
  const queue = [...places.entries()].sort(([, a], [, b]) => isSlow(b) - isSlow(a)).values();
  async function work() {
    for (const [row, place] of queue) {
      runs[row] = await runPlace(place, scratch, selection);
      for (const text of details(runs[row], verbose)) console.log(text);
      if (places.length > 2) console.log(`Finished ${place.name}.`);
    }
  }
  await Promise.all(Array.from({ length: Math.min(availableParallelism(), 4) }, work));
  return runs;
}

const { values, positionals } = readArguments();
if (values.list) {
  console.log(markdownList(TABLE));
  process.exit();
}
const everywhere = values.file.length > 0 || values.match ? PLACES : TABLE;
const places = positionals.length > 0 ? [...new Set(positionals.flatMap(placesCalled))] : everywhere;
const files = [...new Set((values.file.length > 0 ? values.file : ['']).flatMap(filesCalled))];

const scratch = fs.realpathSync.native(fs.mkdtempSync(join(tmpdir(), 'exactfs-conformance-')));
fs.chmodSync(scratch, 0o755); // Some cases run as other users.
process.on('exit', () => fs.rmSync(scratch, { recursive: true, force: true, maxRetries: 10 }));
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => stopAll().then(() => process.exit(1)));

const user = await installPackage(scratch, values.package);
const runs = await runAll(places, scratch, { user, files, match: values.match }, values.verbose);
const results = runs.flatMap((one) => one.results);
const [passed, failed, skipped] = ['passed', 'failed', 'skipped'].map((outcome) => count(results, outcome));
console.log(`\n${table(runs)}\n\n${passed} passed, ${failed} failed, ${skipped} skipped`);
const skipsFail = skipped > 0 && Boolean(process.env.CI || process.env.EXACTFS_NO_SKIP);
if (skipsFail) console.log('In CI a skip is a failure.');
process.exitCode = failed > 0 || skipsFail ? 1 : 0;

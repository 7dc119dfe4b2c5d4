// Replacing one file: against plain writes, the bare system calls, and the other atomic writers.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import * as atomically from 'atomically';
import { writeFileAtomic, writeFileAtomicSync } from 'exactfs';
import { Writer } from 'steno';
import theirs from 'write-file-atomic';
import { bareWrite, bareWriteSync } from '../bare.js';
import { compare, figure } from '../compare.js';

const SIZES = { '100 B': 100, '4 KB': 4096, '1 MB': 2 ** 20 };
const IN_PLACE = 'can be torn';
const WHOLE = 'whole';
const SYNCED = 'whole, file synced';
const DURABLE = 'whole, file and folder synced';

const stenos = new Map();
function steno(path, data) {
  if (!stenos.has(path)) stenos.set(path, new Writer(path));
  return stenos.get(path).write(data);
}

const forms = {
  sync: {
    ours: writeFileAtomicSync,
    floor: bareWriteSync,
    plain: fs.writeFileSync,
    theirs: theirs.sync,
    atomically: atomically.writeFileSync,
  },
  async: {
    ours: writeFileAtomic,
    floor: bareWrite,
    plain: fs.promises.writeFile,
    theirs,
    atomically: atomically.writeFile,
  },
};

/** `[name, guarantee, write]` for each writer, at the nearest that it comes to our `fsync: level`. */
function writers(form, level) {
  const use = forms[form];
  const flush = level !== false;
  const [own, peers] = [level === true ? DURABLE : flush ? SYNCED : WHOLE, flush ? SYNCED : WHOLE];
  const plain = `fs.writeFile${form === 'sync' ? 'Sync' : ''}${flush ? ' with flush' : ''}`;
  return [
    ['exactfs', own, (path, data) => use.ours(path, data, { fsync: level })],
    ['bare system calls', own, (path, data) => use.floor(path, data, level)],
    [plain, flush ? `${IN_PLACE}, file synced` : IN_PLACE, (path, data) => use.plain(path, data, { flush })],
    ['write-file-atomic', peers, (path, data) => use.theirs(path, data, { fsync: flush })],
    ['atomically', peers, (path, data) => use.atomically(path, data, { fsync: flush })],
    ...(form === 'async' && !flush ? [['steno', WHOLE, steno]] : []),
  ];
}

/** Gives each writer a file of its own. A run makes `atOnce` writes, each with other bytes than the one before. */
function contenders(root, size, entries, atOnce = 1) {
  const folder = fs.mkdtempSync(join(root, 'row'));
  const versions = Array.from({ length: 7 }, (_, index) => Buffer.alloc(size, 97 + index));
  const version = (serial) => versions[serial % versions.length];
  return entries.map(([name, guarantee, writeOne], index) => {
    const path = join(folder, `file${index}`);
    const burst = (serial) =>
      Promise.all(Array.from({ length: atOnce }, (_, nth) => writeOne(path, version(serial + nth))));
    return {
      name,
      guarantee,
      before: () => fs.writeFileSync(path, 'old'),
      run: atOnce === 1 ? (serial) => writeOne(path, version(serial)) : burst,
      check: (_result, serial) => assert(fs.readFileSync(path).equals(version(serial + atOnce - 1)), name),
    };
  });
}

const CASES = [
  { form: 'sync', level: false, targets: { atomically: 0.9 } },
  { form: 'sync', level: true, targets: { 'bare system calls': 1.1 } },
  { form: 'async', level: false },
  { form: 'async', level: 'file', targets: { 'write-file-atomic': 0.6 } },
  { form: 'async', level: true, targets: { 'write-file-atomic': 1, atomically: 0.9 } },
];

function peakWhileStreaming(path) {
  const source = `
    import { Readable } from 'node:stream';
    import { writeFileAtomic } from ${JSON.stringify(import.meta.resolve('exactfs'))};
    function* chunks() {
      for (let count = 0; count < 2 ** 14; count++) yield Buffer.alloc(2 ** 16, count);
    }
    await writeFileAtomic(process.argv[1], Readable.from(chunks(), { objectMode: false }), { fsync: false });
    console.log(process.resourceUsage().maxRSS);`;
  // On Linux a child starts with the peak of the process that forked it, so a small shell does the forking.
  const command = ['-c', '"$@"; exit $?', 'sh', process.execPath, '--input-type=module', '-e', source, path];
  const kilobytes = Number(execFileSync('sh', command, { encoding: 'utf8' }));
  assert.equal(fs.statSync(path).size, 2 ** 30);
  fs.rmSync(path);
  return (kilobytes * 1024) / 1e6;
}

/** Each process makes one write, which is the one that looks for dead writers' temp files. */
function firstWrites(root) {
  const source = `
    import { writeFileAtomicSync } from ${JSON.stringify(import.meta.resolve('exactfs'))};
    writeFileAtomicSync(process.argv[1], process.argv[2]);`;
  const contender = (name, count) => {
    const folder = fs.mkdtempSync(join(root, 'row'));
    for (let index = 0; index < count; index++) fs.writeFileSync(join(folder, `other${index}`), '');
    const path = join(folder, 'file');
    const run = (serial) => execFileSync(process.execPath, ['--input-type=module', '-e', source, path, `${serial}`]);
    return {
      name,
      guarantee: DURABLE,
      run,
      check: (_result, serial) => assert.equal(fs.readFileSync(path, 'utf8'), `${serial}`),
    };
  };
  return compare({
    title: 'a process that writes once, in a folder of 100,000 files',
    contenders: [contender('exactfs', 100_000), contender('in an empty folder', 0)],
    targets: { 'in an empty folder': 1.2 },
  });
}

export default async function* ({ folder, kinds }) {
  for (const kind of kinds) {
    const root = await folder(kind);
    for (const [label, size] of Object.entries(SIZES)) {
      const isHeadline = kind === 'disk' && label === '4 KB';
      const effort = isHeadline ? { rounds: 31, batch: 20 } : { rounds: 9, batch: size > 4096 ? 2 : 15 };
      for (const { form, level, targets } of CASES) {
        yield compare({
          title: `${form} write, fsync: ${level}, ${label}, ${kind}`,
          contenders: contenders(root, size, writers(form, level)),
          targets: isHeadline ? targets : undefined,
          ...effort,
          // The shortest writes need many runs before the engine has compiled them.
          ...(isHeadline && level === false && { batch: 100 }),
        });
      }
    }
    for (const [form, level] of [
      ['sync', false],
      ['async', true],
    ]) {
      const writer = (checkAmbig) => (path, data) => forms[form].ours(path, data, { fsync: level, checkAmbig });
      yield compare({
        title: `${form} write with checkAmbig, fsync: ${level}, 4 KB, ${kind}`,
        contenders: contenders(root, 4096, [
          ['exactfs', 'no two versions share a stat', writer(true)],
          ['without checkAmbig', 'versions can share a stat', writer(false)],
        ]),
        targets: kind === 'disk' ? { 'without checkAmbig': 1.1 } : undefined,
        rounds: 31,
        batch: level ? 20 : 100,
      });
    }
    const queueing = writers('async', true).filter(([name]) => /exactfs|atomic/.test(name));
    yield compare({
      title: `300 writes at once to one path, 4 KB, ${kind}`,
      contenders: contenders(root, 4096, [...queueing, ['steno', WHOLE, steno]], 300),
      targets: kind === 'disk' ? { 'write-file-atomic': 0.03 } : undefined,
      rounds: 5,
    });
  }
  yield firstWrites(await folder('disk'));
  yield figure('1 GB streamed, peak RSS', peakWhileStreaming(join(await folder('disk'), 'large')), 'MB', 100);
}

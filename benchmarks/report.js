// Rewrites the tables of docs/performance.md from the output of `run.js --json`.
// Usage: node benchmarks/report.js RESULTS.json
import fs from 'node:fs';
import { formatRatio, formatTime, significant } from './table.js';

const { machine, rows } = JSON.parse(fs.readFileSync(process.argv[2], 'utf8'));
const page = new URL('../docs/performance.md', import.meta.url);
const MARK = '<!-- The rest is written by benchmarks/report.js. -->';

/** These show every contender: a heading, and the title in the results. */
const IN_FULL = [
  ['Write a file', 'write, disk'],
  ['Update a file', 'update, disk'],
  ['Commit 3 files', 'commit of 3 files, disk', 'commit of 3 files, slow disk'],
  ['Commit 100 files', 'commit of 100 files, disk', 'commit of 100 files, slow disk'],
  ['Read and parse 32 KB of JSON', 'cache hit against no cache, 32 KB of JSON'],
];

const GIT = 'a hidden git repository';
/** The label of each other row, its title in the results, and its contender, if it has any. */
const IN_BRIEF = [
  ['first `tr.external`, 20,000 files', 'first tr.external, 10 of 20,000 files changed', GIT],
  ['later ones, 10 files changed', 'later tr.external, 10 of 20,000 files changed', GIT],
  ['undoing those', 'undoing a program, 10 of 20,000 files changed', GIT],
  ['the same on ten times the files', 'tr.external on 200,000 files over 20,000, time'],
  ['a 2 GB file through `tr.external`, memory', 'tr.external and rollback of a 2 GB file, peak RSS'],
  ['snapshot of 3,000 files', 'snapshot that reads 3,000 files, async, disk', 'plain reads'],
  ['the same, Sync', 'snapshot that reads 3,000 files, sync, disk', 'plain reads'],
  ['Sync write, no fsync', 'sync write, fsync: false, 4 KB, disk', 'atomically'],
  ['Sync write, durable', 'sync write, fsync: true, 4 KB, disk', 'bare system calls'],
  ['300 writes at once', '300 writes at once to one path, 4 KB, disk', 'write-file-atomic'],
  ['1 GB streamed, memory', '1 GB streamed, peak RSS'],
  ['lock and release', 'async lock and release, disk', 'proper-lockfile'],
  ['the same, Sync', 'sync lock and release, disk', 'proper-lockfile'],
  ['get a setting', 'get a setting at rest, sync', 'conf'],
  ['change a setting', 'change a setting, sync, file and folder synced', 'conf'],
  ['status of 50,000 files', 'StatIndex open and status, 50,000 clean files, async', 'git status'],
  ['the same, first call in a process', 'StatIndex open and status, 50,000 clean files, first call of a process'],
  ['the same, watched', 'StatIndex status while watched, one of 50,000 files changed', 'git status'],
  ['status of 500,000 files, memory', 'Peak memory of open and status, 500,000 files'],
  ['S3 `updateFile`', '40 increments of one file on S3, from 1 host, updateFile'],
  ['import', 'import', 'write-file-atomic and proper-lockfile'],
];

function rowOf(title) {
  const row = rows.find((each) => each.title === title);
  if (!row) throw new Error(`The results lack "${title}". Run every suite, as the page says.`);
  return row;
}

const line = (cells) => `| ${cells.join(' | ')} |`;
const table = (head, body) => [head, head.map(() => '---'), ...body].map(line).join('\n');

function inFull([heading, title, slowTitle]) {
  const slow = slowTitle && rowOf(slowTitle).contenders;
  const body = rowOf(title).contenders.map((each, at) => {
    const more = slow
      ? [formatTime(slow[at].microseconds), each.counts.calls, each.counts.syncs, each.counts.waits]
      : [];
    return [each.name, formatTime(each.microseconds), formatRatio(each), ...more, each.guarantee];
  });
  const more = slow ? ['slow disk', 'calls', 'syncs', 'waits'] : [];
  return `## ${heading}\n\n${table(['contender', 'time', 'ours over theirs', ...more, 'guarantee'], body)}`;
}

function inBrief([label, title, name]) {
  const { contenders, value, unit } = rowOf(title);
  if (!contenders) return [label, `${significant(value)} ${unit}`, '', ''];
  return [
    label,
    formatTime(contenders[0].microseconds),
    name,
    formatRatio(contenders.find((each) => each.name === name)),
  ];
}

const parts = [
  fs.readFileSync(page, 'utf8').split(MARK)[0] + MARK,
  `Measured on ${machine}.`,
  ...IN_FULL.map(inFull),
  `## Other work\n\n${table(['work', 'exactfs', 'against', 'ours over theirs'], IN_BRIEF.map(inBrief))}`,
];
fs.writeFileSync(page, `${parts.join('\n\n')}\n`);

import { expect, test } from 'vitest';
import { lostLines, reports } from '../../scripts/released-api.js';

const all = reports();
const { released } = all.find(({ path }) => path === 'api/exactfs.api.md');
const latest = released.at(-1);

test.each(all)('$path has every line that a release had', ({ released, current }) => {
  expect(lostLines(released, current)).toEqual([]);
});

test.each([
  [
    'an option that another type has too',
    /(interface FileStoreOptions[^}]*) {4}fsync\?.*\n/,
    '$1',
    'FileStoreOptions: fsync?',
  ],
  ['one of two overloads', /.*rollback\(options\?.*\n/, '', 'FileStore: rollback(options?'],
  ['an argument that is now required', 'list(folder?:', 'list(folder:', 'Transaction: list(folder?:'],
  [
    'a function that is no longer exported',
    'export function cleanUpOnSignals',
    'function cleanUpOnSignals',
    'cleanUpOnSignals',
  ],
  ['an option inside a signature', /( mkdir\(.*\n).*mode\?.*\n/, '$1', 'Transaction.mkdir: mode?'],
])('%s is missed', (_, before, after, line) => {
  expect(lostLines(released, latest.replace(before, after))).toEqual([expect.stringContaining(line)]);
});

test('a name that only the older release had is missed', () => {
  const older = `${released[0]}\nexport function early(): void;`;
  expect(lostLines([older, latest], latest)).toEqual(['export function early(): void;']);
});

test('a further overload is no loss, and a changed line is one unless the pair is listed', () => {
  const [was, now] = ['history?: number;', "history?: number | 'all';"];
  const overloaded = latest.replace('    historySync()', '    historySync(most: number): HistoryEntry[];\n$&');
  expect([overloaded === latest, lostLines(released, overloaded)]).toEqual([false, []]);
  expect(lostLines(released, latest.replace(was, now))).toEqual([`FileStoreOptions: ${was}`]);
  expect(lostLines(released, latest.replace(was, now), [[was, now]])).toEqual([]);
  expect(lostLines(released, latest.replace(was, ''), [[was, now]])).toHaveLength(1);
});

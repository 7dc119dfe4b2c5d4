// Every fault of the proxy at every request of every operation, on a real server. Afterwards the call has ended, no data is
// lost, and the cache says what the bucket says.
import { randomBytes } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { BlobCache, LeaseState } from 'exactfs';
import { expect, test } from 'vitest';
import { addOne, behindProxy, outcome, Spy, serverName } from '../support/buckets.js';
import { faults, sweptFaults } from '../support/proxy.js';

const partSize = 5 << 20;
const LARGE = randomBytes(partSize + 1000);
const FILES = { 'd/a': 'only copy of a', 'd/b': 'only copy of b', n: '1' };
const CONTENT = Object.values(FILES);
const { 'd/a': A, 'd/b': B, n: N } = FILES;

/**
 * `after` is every file once the call has succeeded, and `gives` its result. A failed call may have done any part of
 * that, but must not lose the content that `after` has too.
 */
const operations = {
  stat: { run: async (s3) => (await s3.stat('d/a')).size, gives: A.length },
  'stat of a missing file': {
    run: (s3) => s3.stat('d/x').catch(({ code }) => code === 'ENOENT' || 'failed'),
    gives: true,
  },
  readdir: { run: (s3) => s3.readdir('d'), gives: ['a', 'b'] },
  readFile: { run: (s3) => s3.readFile('d/a', 'utf8'), gives: A },
  createReadStream: { run: (s3) => buffer(s3.createReadStream('d/a')).then(String), gives: A },
  'a range': { run: (s3) => buffer(s3.createReadStream('d/a', { start: 2 })).then(String), gives: A.slice(2) },
  writeFile: { run: (s3) => s3.writeFile('n', 'new'), after: { ...FILES, n: 'new' } },
  'writeFile in parts': { run: (s3) => s3.writeFile('n', LARGE), after: { ...FILES, n: 'large' }, width: 3 },
  "writeFile with 'wx'": { run: (s3) => s3.writeFile('x', 'new', { flag: 'wx' }), after: { ...FILES, x: 'new' } },
  updateFile: { run: (s3) => s3.updateFile('n', addOne), after: { ...FILES, n: '2' } },
  'the first updateFile of a client': {
    isNew: true,
    run: (s3) => s3.updateFile('n', addOne),
    after: { ...FILES, n: '2' },
  },
  withLock: { run: (s3) => s3.withLock('.lock', () => 'ran', { staleAfter: 60_000 }), gives: 'ran' },
  'rename of a file': { run: (s3) => s3.rename('d/a', 'z'), after: { z: A, 'd/b': B, n: N } },
  'rename of a folder': { run: (s3) => s3.rename('d', 'e'), after: { 'e/a': A, 'e/b': B, n: N } },
  unlink: { run: (s3) => s3.unlink('n'), after: { 'd/a': A, 'd/b': B } },
  rm: { run: (s3) => s3.rm('d', { recursive: true }), after: { n: N } },
  rmdir: { run: (s3) => s3.rmdir('d').catch(({ code }) => code === 'ENOTEMPTY' || 'failed'), gives: true },
  mkdir: { run: (s3) => s3.mkdir('.e').then(() => s3.readdir('.e')), gives: [] },
  'withLease, and a fetch': {
    async run(s3) {
      const state = new LeaseState(s3.chroot('.state'), { onError() {} });
      await state.withLease(() => {});
      return String(await new BlobCache(s3.chroot('.blobs'), { onError() {} }).fetch(state, [], () => 'value'));
    },
    gives: 'value',
    faults: ['cut after', 'stalled before', '200 with a web page'],
  },
};

const VARIATIONS = ['stalled after', '500 after', '200 with a web page', '200 with nothing', '200 with half the body'];

const isData = (path) => !path.startsWith('.');

async function filesIn(s3) {
  const entries = await s3.readdir('/', { recursive: true, withFileTypes: true });
  const paths = entries.filter((each) => each.isFile()).map(({ parentPath, name }) => `${parentPath}/${name}`);
  return paths.map((path) => path.replace(/^\/+/, '')).filter(isData);
}

// MinIO takes a path of its own only through the conditional writes.
const swept = Object.keys(operations).filter((name) => serverName() !== 'minio' || /updateFile|withLock/.test(name));

test.for(swept)('%s', async (name, context) => {
  const { run, gives, after = FILES, isNew, width = 16, faults: only } = operations[name];
  const { open, put, proxy, proxied, bucket } = await behindProxy(context, {});
  await open({ client: proxied }).updateFile('known', addOne);
  await open({ client: proxied }).writeFile('known too', '', { flag: 'wx' });
  const trials = new Map();
  proxy.spoil = ({ url }) => {
    const trial = trials.get(/t\d+(?=\/|%2F)/.exec(url.slice(bucket.length))?.[0]);
    return trial && ++trial.requests === trial.at ? trial.fault : undefined;
  };
  let count = 0;
  async function attempt(fault, at) {
    const prefix = `t${count++}`;
    await put(Object.fromEntries(Object.entries(FILES).map(([key, text]) => [`${prefix}/${key}`, text])));
    const trial = { requests: 0, at, fault: faults[fault] };
    trials.set(prefix, trial);
    const requestTimeout = fault?.startsWith('stalled') ? 700 : 30_000;
    const s3 = open({ client: isNew ? new Spy(proxied) : proxied, prefix, partSize, requestTimeout });
    let result;
    const code = await outcome(run(s3).then((value) => (result = value)));
    trials.delete(prefix);

    const label = `${fault} at request ${at}: ${code}`;
    const direct = open({ prefix, cache: false });
    const paths = await filesIn(direct);
    const read = (path) => direct.readFile(path).then((bytes) => [path, bytes.equals(LARGE) ? 'large' : `${bytes}`]);
    const files = Object.fromEntries(await Promise.all(paths.map(read)));
    expect(await filesIn(s3), label).toEqual(paths);
    if (code === 'ok' && result !== 'failed') expect({ result, files }, label).toEqual({ result: gives, files: after });
    else {
      expect(['ok', 'EIO', 'ECONNRESET', 'ETIMEDOUT', 'EXACTFS_AFTER_COMMIT'], label).toContain(code);
      for (const [path, text] of Object.entries(files)) expect([FILES[path], after[path]], label).toContain(text);
      const kept = CONTENT.filter((text) => Object.values(after).includes(text));
      expect(Object.values(files), label).toEqual(expect.arrayContaining(kept));
      // These two promise that a plain failure has changed nothing.
      if (/updateFile|wx/.test(name)) expect(files, label).toEqual(FILES);
    }
    return { requests: trial.requests, code };
  }
  const { requests, code } = await attempt();
  expect([code, requests > 0]).toEqual(['ok', true]);
  // An operation of many requests skips the faults that are a variation of another.
  const chosen = only ?? sweptFaults.filter((fault) => requests < 7 || !VARIATIONS.includes(fault));
  // Side by side, since a stall or a repeated DELETE takes a second.
  const cases = chosen.flatMap((fault) => Array.from({ length: requests }, (_, index) => [fault, index + 1])).values();
  const worker = async () => {
    for (const [fault, at] of cases) await attempt(fault, at);
  };
  await Promise.all(Array.from({ length: width }, worker));
});

import fs from 'node:fs/promises';
import { dirname } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { scratch } from '../../support/scratch.js';
import { inMemory, serverHas, servers, testOn } from '../support/buckets.js';

const SEED = 7;
// 'a.b' sorts between 'a' and 'a/'.
const NAMES = ['a', 'a.b', 'refs'];
const path = fc.array(fc.constantFrom(...NAMES), { minLength: 1, maxLength: 3 }).map((names) => names.join('/'));
const content = fc.string({ maxLength: 4 });

const changes = fc.oneof(
  { weight: 3, arbitrary: fc.tuple(fc.constant('writeFile'), path, content) },
  { weight: 2, arbitrary: fc.tuple(fc.constant('rename'), path, path) },
  fc.tuple(fc.constantFrom('mkdir', 'rm'), path, fc.record({ recursive: fc.boolean() })),
  fc.tuple(fc.constantFrom('unlink', 'rmdir'), path),
);
const reads = fc.tuple(fc.constantFrom('stat', 'readFile', 'readdir'), path);
const steps = fc.array(fc.oneof(changes, reads), { minLength: 20, maxLength: 50 });

/** What other tools may have left: markers, files and folders of one name, empty components. */
const foreign = fc.dictionary(
  fc.tuple(path, fc.constantFrom('', '', '/', '//x')).map((parts) => parts.join('')),
  fc.constant(''),
  { maxKeys: serverHas('any key') ? 8 : 0 },
);

const cacheOptions = fc.record({
  seedHeads: fc.boolean(),
  recursivePrefixes: fc.subarray(['refs/', 'a/refs', '']),
  maxSubtreeKeys: fc.constantFrom(2, 50_000),
  maxFolderKeys: fc.constantFrom(1, 5000, 5000),
  maxEntries: fc.constantFrom(3, 16, 250_000, 250_000),
});

async function result(on, [method, ...args]) {
  try {
    const value = await on[method](...args);
    if (method === 'stat') return value.isFile() ? value.size : 'folder';
    return method === 'mkdir' ? 'made' : method === 'readdir' ? value.sort() : value?.toString();
  } catch (error) {
    if (!error.code) throw error;
    return error.code;
  }
}

/** Gives the first step whose result differs between a cached and an uncached bucket. */
async function difference(bucketOf, [objects, cache, run, chroots], { writer = (s3) => s3 } = {}) {
  const places = [await bucketOf(objects), await bucketOf(objects)];
  const [cached, uncached] = [places[0].open({ cache }), places[1].open({ cache: false })];
  for (const [index, step] of run.entries()) {
    const isRead = /^(stat|read)/.test(step[0]);
    const ours = await result((isRead ? cached : writer(cached, places[0])).chroot(chroots[index]), step);
    const theirs = await result(uncached.chroot(chroots[index]), step);
    if (JSON.stringify(ours) !== JSON.stringify(theirs)) return { index, step, ours, theirs };
  }
  expect(await places[0].keys()).toEqual(await places[1].keys());
}

const scenario = fc.tuple(foreign, cacheOptions, steps, fc.array(fc.constantFrom('', '', 'a'), { minLength: 50 }));

describe.each(servers)('on $name', ({ name, bucketOf }) => {
  test('cached and uncached results never differ', async (context) => {
    await bucketOf(context);
    const property = fc.asyncProperty(scenario, async (each) => {
      expect(await difference((objects) => bucketOf(context, objects), each)).toBeUndefined();
    });
    await fc.assert(property, { seed: SEED, numRuns: name === 'memory' ? 300 : 4 });
  });

  test('changes give the results and error codes of node:fs', async (context) => {
    await bucketOf(context);
    const property = fc.asyncProperty(steps, async (run) => {
      const s3 = (await bucketOf(context)).open();
      const root = scratch();
      for (const step of run) {
        const [method, first, second] = step;
        // The one difference is that S3Fs needs no parent folder.
        const created = { writeFile: first, rename: second }[method];
        if (created) {
          const parent = [dirname(created), { recursive: true }];
          expect(await result(s3, ['mkdir', ...parent])).toBe(
            await result(fs, ['mkdir', `${root}/${parent[0]}`, parent[1]]),
          );
        }
        const local = [method, `${root}/${first}`, method === 'rename' ? `${root}/${second}` : second];
        const [ours, theirs] = [await result(s3, step), await result(fs, local)];
        // With the source missing and the destination under a file, either error is true.
        if (method === 'rename' && ours === 'ENOENT' && theirs === 'ENOTDIR') continue;
        expect(ours, JSON.stringify(step)).toEqual(theirs);
      }
      expect((await s3.readdir('/', { recursive: true })).sort()).toEqual(
        (await fs.readdir(root, { recursive: true })).sort(),
      );
    });
    await fc.assert(property, { seed: SEED, numRuns: name === 'memory' ? 100 : 4 });
  });
});

testOn('memory')('nor do they differ when pages are short or empty', async () => {
  const property = fc.asyncProperty(
    foreign,
    fc.option(cacheOptions, { nil: false }),
    steps,
    async (objects, cache, run) => {
      const [paged, plain] = [await inMemory(objects), await inMemory(objects)];
      let pages = 0;
      paged.server.pageSize = () => pages++ % 3;
      const views = [paged.open({ cache }), plain.open({ cache: false })];
      for (const step of run) expect(await result(views[0], step)).toEqual(await result(views[1], step));
    },
  );
  await fc.assert(property, { seed: SEED, numRuns: 100 });
});

testOn('memory')('the control: they do differ when writes go round the cache', async () => {
  const writer = (_s3, place) => place.open({ cache: false });
  const property = fc.asyncProperty(scenario, async (each) => !(await difference(inMemory, each, { writer })));
  const { failed, errorInstance } = await fc.check(property, { seed: SEED, endOnFailure: true });
  expect([failed, errorInstance.message]).toEqual([true, 'Property failed by returning false']);
});

testOn('memory')('Fresh: in any order of answers, a read sees every write that finished before it began', async () => {
  const property = fc.asyncProperty(fc.scheduler(), cacheOptions, async (scheduler, cache) => {
    const { open, client, server } = await inMemory({ 'refs/a/f': '' });
    client.send = async (command) => {
      await scheduler.schedule(Promise.resolve());
      const answer = server.send(command);
      await scheduler.schedule(Promise.allSettled([answer]));
      return answer;
    };
    const s3 = open({ cache });
    let finished = 0;
    async function write() {
      for (let size = 1; size <= 4; finished = size++) await s3.writeFile('refs/a/f', 'x'.repeat(size));
    }
    async function read() {
      for (let least = 0; least < 4; await scheduler.schedule(Promise.resolve())) {
        least = finished;
        expect((await s3.stat('refs/a/f')).size).toBeGreaterThanOrEqual(least);
      }
    }
    await scheduler.waitFor(Promise.all([write(), read(), read()]));
  });
  await fc.assert(property, { seed: SEED, numRuns: 150 });
});

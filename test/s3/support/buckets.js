// A new bucket for each test, in memory or on a real server, behind a client that counts, holds or fails requests.
import { randomUUID } from 'node:crypto';
import {
  CreateBucketCommand,
  DeleteObjectCommand,
  ListMultipartUploadsCommand,
  ListObjectsV2Command,
  PutObjectCommand,
} from '@aws-sdk/client-s3';
import { ListingCache, S3Fs } from 'exactfs/s3';
import { afterAll, onTestFinished, test } from 'vitest';
import { localClient, obstacleTo, startS3Server } from '../../../scripts/s3-server.js';
import { byBytes, MemoryClient, operationOf, s3Error } from './memory-client.js';
import { startProxy } from './proxy.js';

/** For `describe.each(servers)('on $name', ({ bucketOf }) => …)`. Deep tests put a real one here: see real-server.js. */
export const servers = [{ name: 'memory', bucketOf: (_context, objects) => inMemory(objects) }];

/** The real server that a test gets unless it names one. */
export const serverName = () => (servers[0].name === 'memory' ? 'ceph' : servers[0].name);

/** What not every server has. docs/s3.md says the same to users. */
const FEATURES = {
  conditions: ['memory', 'ceph', 'minio', 'seaweedfs'],
  'conditional deletes': ['memory', 'ceph', 'seaweedfs'],
  // Such as `a//b`, `a` beside `a/b`, or a name longer than a filesystem takes.
  'any key': ['memory', 'ceph', 'garage'],
  'access lists': ['memory', 'ceph'],
  markers: ['memory', 'ceph', 'minio', 'seaweedfs', 'garage'],
  versions: ['ceph', 'minio', 'seaweedfs'],
  'real folders': ['seaweedfs', 'rclone'],
};

/** Whether the server of this run has `feature`. */
export const serverHas = (feature) => FEATURES[feature].includes(servers[0].name);

/** `test`, or if `condition` is false one that declares nothing. A skip would fail CI. */
export const testIf = (condition) => (condition ? test : Object.assign(() => {}, { for: () => () => {} }));

/** Declares a test only in the runs on these servers. */
export const testOn = (...names) => testIf(names.includes(servers[0].name));

const started = new Map();
afterAll(() => Promise.allSettled([...started.values()].map(async (server) => (await server).stop())));

/** The endpoint of this file's server of that name, which starts on first use. Skips the test if it is not installed. */
export async function serverEndpoint(context, name = serverName()) {
  if (obstacleTo(name)) context.skip(`needs ${name}`);
  if (!started.has(name)) started.set(name, startS3Server(name));
  return (await started.get(name)).endpoint;
}

/** `server` is the name of one. The other options are those of `localClient`. */
export async function serverClient(context, { server, ...options } = {}) {
  const client = localClient(await serverEndpoint(context, server), options);
  onTestFinished(() => client.destroy());
  return client;
}

export class Spy {
  #counts = {};
  #handlers = new Map();

  constructor(inner) {
    this.inner = inner;
    this.config = inner.config;
  }

  async send(command, options) {
    const operation = operationOf(command);
    this.#counts[operation] = (this.#counts[operation] ?? 0) + 1;
    const proceed = () => this.inner.send(command, options);
    return this.#handlers.has(operation) ? this.#handlers.get(operation)(proceed, command.input) : proceed();
  }

  /** The requests since the last call, by operation. */
  take() {
    const counts = this.#counts;
    this.#counts = {};
    return counts;
  }

  /** The requests that `work` makes. */
  async cost(work) {
    this.take();
    await work();
    return this.take();
  }

  /** Sends `operation` through `handler(proceed, input)` until the returned function is called. */
  on(operation, handler) {
    this.#handlers.set(operation, handler);
    return () => this.#handlers.delete(operation);
  }

  fail(operation, error = s3Error('InternalError', 500)) {
    return this.on(operation, () => Promise.reject(error));
  }

  /** Lets `operation` take effect, and then loses its answer. */
  loseAnswers(operation) {
    return this.on(operation, async (proceed) => {
      await proceed();
      throw Object.assign(new Error('timed out'), { code: 'ETIMEDOUT' });
    });
  }

  /** Lets the next `operation` reach the server (`answered`), and keeps its answer back until `release()`. */
  hold(operation) {
    const gate = {};
    const released = new Promise((resolve) => Object.assign(gate, { release: resolve }));
    gate.answered = new Promise((resolve) => {
      const stop = this.on(operation, async (proceed) => {
        stop();
        const answer = proceed();
        await Promise.allSettled([answer]);
        resolve();
        await released;
        return answer;
      });
    });
    return gate;
  }
}

/** Makes a bucket through `server`. `put`, `remove` and `keys` go round the spy and the cache, as another host would. */
export async function makeBucket(server, objects = {}, bucket = `test-${randomUUID()}`) {
  const send = (Command, input) => server.send(new Command({ Bucket: bucket, ...input }));
  const client = new Spy(server);
  const place = {
    server,
    client,
    bucket,
    send,
    /** An S3Fs on the bucket. `cache` is a ListingCache, the options of a new one, or `false`. */
    open({ cache = {}, ...options } = {}) {
      const made = cache === false ? undefined : cache instanceof ListingCache ? cache : new ListingCache(cache);
      return new S3Fs({ client, bucket, cache: made, ...options });
    },
    async put(contents) {
      const entries = Object.entries(contents).values();
      const lane = async () => {
        for (const [Key, content] of entries) await send(PutObjectCommand, { Key, Body: Buffer.from(content) });
      };
      await Promise.all(Array.from({ length: 8 }, lane));
    },
    remove: (Key) => send(DeleteObjectCommand, { Key }),
    keys: async () => ((await send(ListObjectsV2Command)).Contents ?? []).map(({ Key }) => Key).sort(byBytes),
    unfinishedUploads: async () => ((await send(ListMultipartUploadsCommand)).Uploads ?? []).length,
  };
  await send(CreateBucketCommand);
  await place.put(objects);
  return place;
}

export const inMemory = (objects, name) => makeBucket(new MemoryClient(), objects, name);
export const onServer = async (context, objects, server) =>
  makeBucket(await serverClient(context, { server }), objects);

/** Each server with the cache on and off. `await setUp(context, objects, options)` adds `s3` to the bucket. */
export const setUps = () =>
  servers.flatMap(({ name, bucketOf }) =>
    ['on', 'off'].map((state) => ({
      name: `${name}, cache ${state}`,
      async setUp(context, objects, options) {
        const place = await bucketOf(context, objects);
        return { ...place, s3: place.open({ cache: state === 'on' && {}, ...options }) };
      },
    })),
  );

/** `'ok'`, or the code with which `promise` rejects. */
export const outcome = (promise) =>
  promise.then(
    () => 'ok',
    (error) => error.code ?? error,
  );

/** `count` objects named `${prefix}00000` and so on. */
export const numbered = (prefix, count) =>
  Object.fromEntries(Array.from({ length: count }, (_, index) => [prefix + String(index).padStart(5, '0'), 'x']));

/** Declares a test that needs a real server, in the deep runs alone. */
export function testOnServer(...definition) {
  if (servers[0].name !== 'memory') test(...definition);
}

/** A real bucket, and `s3`, which reaches it through `proxy`. `open` still goes straight to the server. */
export async function behindProxy(context, objects, { server, clientOptions, ...options } = {}) {
  const place = await onServer(context, objects, server);
  const proxy = await startProxy(await serverEndpoint(context, server));
  const client = localClient(proxy.endpoint, clientOptions);
  onTestFinished(() => client.destroy());
  return { ...place, proxy, proxied: client, s3: place.open({ client, ...options }) };
}

/** Another host: an S3Fs with a client and a cache of its own. */
export const hostOf = ({ open, server }, options) => open({ client: new Spy(server), ...options });

export const addOne = (bytes) => String(Number(bytes ?? 0) + 1);

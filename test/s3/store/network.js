// Hosts and one bucket in simulated time. A seed decides how long each request takes, and what goes wrong with it.
import { S3Fs, S3Store } from 'exactfs/s3';
import { clock } from '../../../lib/io/system.ts';
import { timers } from '../../../lib/tasks/runtime.ts';
import { override } from '../../support/seam.js';
import { inMemory } from '../support/buckets.js';
import { operationOf, s3Error } from '../support/memory-client.js';
import { seeded } from './support.js';

const turn = () => new Promise(setImmediate);
const reset = () => Object.assign(new Error('socket hang up'), { code: 'ECONNRESET' });

/** The keys of the objects that the head in `stored` reaches, read as docs/internals/s3-store.md says. */
export function reachedKeys(stored) {
  const keys = new Set();
  const mark = ({ hash, epoch }) => keys.add(`objects/${hash}-${epoch}`) && stored.get(`objects/${hash}-${epoch}`);
  const { tree, recent } = JSON.parse(stored.get('head')).state;
  const rowsOf = (ref) => {
    const { entries, pages = [] } = JSON.parse(mark(ref) ?? '{}');
    return entries ?? pages.flatMap(([, child]) => rowsOf(child));
  };
  for (const [key, entry] of new Map([...(tree ? rowsOf(tree) : []), ...recent])) {
    const chunks = entry?.chunks?.map(mark) ?? [];
    if (!entry || !key.startsWith('!/') || chunks.includes(undefined)) continue;
    const record = JSON.parse(entry.chunks ? Buffer.concat(chunks) : Buffer.from(entry.bytes, 'base64'));
    for (const { before, after } of record.changes) [before, after].flatMap((side) => side?.chunks ?? []).map(mark);
  }
  return keys;
}

export class Network {
  now = 0;
  /** The share of requests that go wrong. */
  faultRate = 0;
  /** A copy of the bucket, and each object that the head has ever reached while it was missing. */
  stored = new Map();
  dangling = new Set();
  #events = [];

  static async start(seed) {
    const network = Object.assign(new Network(), { random: seeded(seed), place: await inMemory() });
    const { random, place } = network;
    override(timers, {
      setTimeout: (run, delay, ...args) => network.#at(delay, () => run(...args)),
      clearTimeout: (event) => event && Object.assign(event, { run: undefined }),
    });
    override(Math, { random });
    // No two readings of a wall clock agree, on the hosts or on the server.
    place.server.now = () => Math.floor(random() * 4e12);
    override(clock, { monotonic: () => network.now, wall: place.server.now });
    return network;
  }

  sleep = (milliseconds) => new Promise((resolve) => this.#at(milliseconds, resolve));

  /** Lets time pass until `work` has ended. */
  async run(work) {
    let hasEnded = false;
    const result = Promise.resolve(work).finally(() => {
      hasEnded = true;
    });
    result.catch(() => {});
    while (!hasEnded) {
      for (let turns = 0; turns < 3; turns++) await turn();
      while (this.#events.length > 0 && !this.#events[0].run) this.#events.shift();
      const event = !hasEnded && this.#events.shift();
      if (!event) continue;
      this.now = event.time;
      event.run();
    }
    return result;
  }

  /**
   * A store on a host whose requests take `latency()` each way. After `kill()`, it sends and hears nothing.
   * `host.onCommit` is awaited once, before the answer to a write of the head.
   */
  host(options, latency = () => 2 + this.random() * 16) {
    const host = { isDead: false };
    const send = async (command) => {
      if (host.isDead) await new Promise(() => {});
      const [answer] = await Promise.allSettled([this.#carry(command, latency)]);
      const { onCommit } = host;
      if (onCommit && command.input.Body && command.input.Key === 'head') await onCommit(delete host.onCommit);
      await this.sleep(latency());
      if (host.isDead) await new Promise(() => {});
      return answer.status === 'fulfilled' ? answer.value : Promise.reject(answer.reason);
    };
    const store = new S3Store(new S3Fs({ client: { send }, bucket: this.place.bucket }), options);
    return Object.assign(store, { host, kill: () => Object.assign(host, { isDead: true }) });
  }

  async #carry(command, latency) {
    const arrive = (delay) => this.sleep(delay).then(() => this.#serve(command));
    const late = () => void arrive(this.random() ** 3 * 20_000).catch(() => {});
    const faults = {
      refused: () => Promise.reject(this.random.pick([s3Error('InternalError', 500), s3Error('TooManyRequests', 429)])),
      failedAfterLanding: () => arrive(latency()).finally(() => Promise.reject(s3Error('InternalError', 500))),
      answerLost: () => arrive(latency()).finally(() => Promise.reject(reset())),
      requestLost: () => Promise.reject(reset()),
      landsLate: () => Promise.reject(reset(), late()),
      sentTwice: () => arrive(latency()).then(() => arrive(latency())),
      slow: () => arrive(this.random() * 3000),
      silent: () => arrive(latency()).finally(() => this.sleep(this.random() < 0.2 ? 12_000 : 0)),
    };
    // The probe has tests of its own.
    const isSpared = command.input.Key?.includes('probe') || this.random() >= this.faultRate;
    return isSpared ? arrive(latency()) : this.random.pick(Object.values(faults))();
  }

  async #serve(command) {
    const answer = await this.place.server.send(command);
    const [operation, { Key, Body }] = [operationOf(command), command.input];
    if (operation === 'PutObject') this.stored.set(Key, Buffer.from(Body));
    if (operation === 'DeleteObject') this.stored.delete(Key);
    if (this.stored.has('head') && (operation === 'DeleteObject' || (Body && Key === 'head'))) {
      for (const key of reachedKeys(this.stored)) if (!this.stored.has(key)) this.dangling.add(key);
    }
    return answer;
  }

  #at(delay, run) {
    const event = { time: this.now + delay, run, unref: () => event };
    this.#events.splice(this.#events.findLastIndex(({ time }) => time <= event.time) + 1, 0, event);
    return event;
  }
}

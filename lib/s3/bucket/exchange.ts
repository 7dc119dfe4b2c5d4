// One request and its answer, from taking a socket to freeing it. The SDK would wait for ever for a silent server.
import type { Agent, ClientRequest } from 'node:http';
import { Readable } from 'node:stream';
import type { S3Client } from '@aws-sdk/client-s3';
import { waitFor, wakeFirst, whenAborted } from '../../tasks/concurrent.js';
import { closeSource } from '../../tasks/data.js';
import { isBytes, timers } from '../../tasks/runtime.js';
import { type ServerName, serverBehind } from './servers.js';

export type Client = Pick<S3Client, 'send'> & Partial<Pick<S3Client, 'config'>>;

type Middleware = (args: { request: HttpMessage }) => Promise<{ response: HttpMessage }>;
type HttpMessage = { readonly headers: Record<string, string>; readonly body?: unknown; readonly statusCode?: number };

/** Any command of the SDK. */
export interface S3Command<Output = object> {
  readonly input: object;
  readonly middlewareStack: { add(middleware: never, options: never): void };
  resolveMiddleware(...args: never[]): (args: never) => Promise<{ output: Output }>;
}

export interface SendOptions {
  readonly signal?: AbortSignal;
  /** Turns the SDK's retries off, for a request whose sender must know of every copy. */
  readonly once?: boolean;
  /** Headers for which the SDK has no parameter. */
  readonly headers?: Record<string, string>;
  /** The size of an object that the server has to copy or to join before it answers. */
  readonly workBytes?: number;
  /** Gives the bytes to send, once the server has asked for them. If it fails, so does the request, with none sent. */
  readonly heldBody?: (signal: AbortSignal) => Promise<Uint8Array>;
  /** For a request that `heldBody` makes. Its socket is taken already, since waiting for one could never end. */
  readonly isNested?: boolean;
}

/** The name of the error for a server that stayed silent, or whose answer was cut. */
export const NO_ANSWER = 'NoAnswer';
/** Silence is counted in several timers, so that a blocked event loop is not taken for a silent server. */
const TICKS = 4;
const SLICE = 64 * 1024;
/** The share of the sockets that is kept for urgent requests. */
const RESERVED = 0.05;

/** State that every `S3Fs` of one client shares, and that goes when the client does. `make` runs on first use. */
export function perClient<T>(make: () => T): (client: object) => T {
  const values = new WeakMap<object, T>();
  return (client) => (values.get(client) ?? values.set(client, make()).get(client)) as T;
}

/**
 * A client has a fixed number of sockets, and queues further requests where nobody can see or reorder them. So ours
 * wait here: a timeout then measures the server alone, renewals go first, and an unread download makes way.
 */
class Sockets {
  /** The SDK's default, until an answer shows the client's own. */
  limit = 50;
  #used = 0;
  /** Those who wait, with the number of sockets that each needs. */
  readonly #urgent = new Map<() => void, number>();
  readonly #ordinary = new Map<() => void, number>();
  readonly #idle = new Set<() => void>();

  /** Calls `admit` once `count` sockets are free. Gives the function that frees them, or gives up the wait. */
  ask(isUrgent: boolean, count: number, admit: () => void): () => void {
    const queue = (isUrgent ? this.#urgent : this.#ordinary).set(admit, count);
    this.#admit();
    if (queue.has(admit)) wakeFirst(this.#idle);
    return () => {
      if (!queue.delete(admit)) this.#used -= count;
      this.#admit();
    };
  }

  /** Calls `close` as soon as a request has to wait, unless the returned function is called first. */
  whenNeeded(close: () => void): () => void {
    // More than the limit were admitted before it was known. Those wait in the client's own queue.
    if (this.#urgent.size + this.#ordinary.size > 0 || this.#used > this.limit) close();
    else this.#idle.add(close);
    return () => void this.#idle.delete(close);
  }

  #admit(): void {
    for (const queue of [this.#urgent, this.#ordinary]) {
      for (const [admit, count] of queue) {
        if (this.#used + count - 1 >= this.limit * (queue === this.#urgent ? 1 : 1 - RESERVED)) return;
        queue.delete(admit);
        this.#used += count;
        admit();
      }
    }
  }
}

/** A client's sockets, and what its answers have shown. Only through Node's own HTTP can a body be held back. */
type Connection = { readonly sockets: Sockets; server?: ServerName; isNodeHttp?: boolean };

export const linkOf: (client: object) => Connection = perClient(() => ({ sockets: new Sockets() }));

function addMiddleware(command: S3Command, place: object, middleware: (next: Middleware) => Middleware): void {
  command.middlewareStack.add(middleware as never, { ...place, override: true } as never);
}

export class Exchange {
  readonly sockets: Sockets;
  /** The server's time at its answer, in whole seconds. */
  answeredAt = Number.NaN;
  /** How many of the SDK's attempts were turned away with a 429, and so had no effect. */
  turnedAway = 0;
  readonly #ended = new AbortController();
  readonly #cleanUps: (() => void)[] = [];
  #silentTicks = 0;
  /** The HTTP body itself. What the SDK hands out may be a checksum stream over it. */
  #rawBody: (Partial<Readable> & { req?: ClientRequest & { agent?: Agent } }) | undefined;

  constructor(
    private readonly client: Client,
    private readonly timeout: number,
    private readonly isUrgent: boolean,
  ) {
    this.sockets = linkOf(client).sockets;
  }

  /** Gives the answer. The socket stays taken until `close`, or until `signal` aborts. */
  async send(command: S3Command, options: SendOptions): Promise<unknown> {
    const { signal, once, headers, heldBody, isNested } = options;
    const ask = (admit: () => void) => this.#cleanUps.push(this.sockets.ask(this.isUrgent, heldBody ? 2 : 1, admit));
    if (!isNested) await waitFor(new Promise<void>(ask), signal);
    signal?.throwIfAborted();
    if (signal) this.#cleanUps.push(whenAborted(signal, () => this.abort(signal.reason)));
    const retries = { name: 'retryMiddleware', step: 'finalizeRequest', priority: 'high' };
    if (once) addMiddleware(command, retries, (next) => next);
    if (headers) {
      addMiddleware(command, { name: 'exactfsHeaders', step: 'build' }, (next) => (args) => {
        Object.assign(args.request.headers, headers);
        return next(args);
      });
    }
    const innermost = { name: 'exactfsProgress', step: 'deserialize', priority: 'low' };
    addMiddleware(command, innermost, (next) => (args) => this.#watch(next, args, heldBody));
    return this.wait(this.client.send(command as never, { abortSignal: this.#ended.signal }));
  }

  /** Waits for `step`, but fails once the server has been silent for the timeout. */
  async wait<T>(step: Promise<T>): Promise<T> {
    let timer: NodeJS.Timeout | undefined;
    const tick = (): void => {
      if (this.#silentTicks++ < TICKS) timer = timers.setTimeout(tick, Math.min(this.timeout / TICKS, 2 ** 31 - 1));
      else {
        const message = `the server was silent for ${Math.round(this.timeout)} ms`;
        this.abort(Object.assign(new Error(message), { name: NO_ANSWER, code: 'ETIMEDOUT' }));
      }
    };
    this.#silentTicks = 0;
    tick();
    try {
      return (await waitFor(step, this.#ended.signal)) as T;
    } finally {
      timers.clearTimeout(timer);
    }
  }

  /** Drops the connection, and fails the wait under way with `reason`. */
  abort(reason?: unknown): void {
    this.#ended.abort(reason);
    closeSource(this.#rawBody);
    this.close();
  }

  /** For an answer that has been read to its end. */
  close(): void {
    // A server may refuse a write before its body is sent. The SDK then never ends the request, which keeps its socket.
    if (this.#rawBody?.req?.writableEnded === false) this.#rawBody.req.destroy();
    for (const cleanUp of this.#cleanUps.splice(0)) cleanUp();
  }

  /** Runs around each of the SDK's attempts. */
  async #watch(
    next: Middleware,
    args: { request: HttpMessage },
    heldBody: SendOptions['heldBody'],
  ): ReturnType<Middleware> {
    const { request } = args;
    this.#silentTicks = 0;
    const isLarge = isBytes(request.body) && request.body.length > 4 * SLICE;
    // For a small body, asking first costs a round trip, and old releases of the SDK hang if no answer comes.
    if (!isLarge) delete request.headers.Expect;
    // The SDK knows this value only in lower case. It would then send the body after a while, asked for or not.
    if (heldBody) request.headers.Expect = '100-Continue';
    const bytes = request.body as Uint8Array;
    const body = heldBody
      ? this.#heldBack(heldBody)
      : isLarge && Readable.from(this.#slices(bytes), { objectMode: false });
    const result = await next(
      body ? { ...args, request: Object.assign(Object.create(request), request, { body }) } : args,
    );
    this.#silentTicks = 0;
    const raw = result.response?.body as Readable | undefined;
    this.#rawBody = raw;
    // Some releases of the SDK wait for ever for the rest of a body that was cut, or never tell its checksum stream.
    raw?.on?.('error', (error) => raw === this.#rawBody && this.abort(Object.assign(error, { name: NO_ANSWER })));
    if (result.response) this.#learnFrom(result.response);
    return result;
  }

  #learnFrom({ statusCode = 0, headers = {} }: HttpMessage): void {
    const link = linkOf(this.client);
    const request = this.#rawBody?.req;
    link.server = serverBehind(headers) ?? link.server;
    // Bun and Deno imitate node:http, and not every release of theirs tells of a `100 Continue`.
    link.isNodeHttp = Boolean(request?.agent) && !process.versions.bun && !process.versions.deno;
    this.sockets.limit = request?.agent?.maxSockets || this.sockets.limit;
    this.answeredAt = Date.parse(headers.date ?? '');
    if (statusCode === 429) this.turnedAway++;
    // MinIO hangs up after it has refused a write, without saying so. The next request would be cut.
    if (request?.method === 'PUT' && statusCode >= 400 && statusCode <= 412) request.shouldKeepAlive = false;
  }

  /** What the SDK takes for a stream. It begins once the server has asked for the body, and `give` has given it. */
  #heldBack(give: (signal: AbortSignal) => Promise<Uint8Array>): Readable {
    const pipe = (request: ClientRequest) =>
      request.once('continue', () => {
        give(this.#ended.signal).then(
          (bytes) => Readable.from(this.#slices(bytes)).pipe(request),
          (error) => this.abort(error),
        );
      });
    return Object.assign(new Readable(), { pipe });
  }

  /** A large body goes out in slices, so that a slow upload is not taken for a stalled one. */
  *#slices(bytes: Uint8Array): Generator<Uint8Array> {
    for (let start = 0; start < bytes.length; start += SLICE) {
      this.#silentTicks = 0;
      yield bytes.subarray(start, start + SLICE);
    }
  }
}

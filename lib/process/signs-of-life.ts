// Signs that the kernel keeps up for a process and takes down when it dies, for those who cannot see its pid.
//
// A listening Unix socket accepts connections, or queues them, even while its owner's event loop is blocked.
import { basename, dirname } from 'node:path';
import type { Worker } from 'node:worker_threads';
import { call } from '../io/call.js';
import { removeFile, withFile } from '../io/files.js';
import { startThread } from '../io/threads/worker.js';
import { perProcess, timers } from '../tasks/runtime.js';
import { attempt, immediately, perform, runSync, type Task } from '../tasks/task.js';
import { ANSWERS, type IsAlive, knockAt, listenAt } from './sockets.js';
import helperSource from './sockets.worker.js?source';

/** Past so many listeners, a new socket is a hard link to an old one, and takes no descriptor. */
const MOST_LISTENERS = 16;
/** Node frees a closed server on the next turn of the event loop, which a long sync job never takes. */
const MOST_UNFREED = 5000;
const HELPER_TIMEOUT = 5000;

interface OwnSocket {
  readonly names: Set<string>;
  close(): void;
}

interface OwnSockets {
  readonly listeners: Set<OwnSocket>;
  unfreed: number;
  helper?: { readonly worker: Worker; readonly idle: NodeJS.Timeout };
}

const state = perProcess((): OwnSockets => ({ listeners: new Set(), unfreed: 0 }));

function startHelper(): OwnSockets['helper'] {
  const worker = startThread(helperSource, () => {});
  if (!worker) return undefined;
  const idle = timers.setTimeout(() => {
    if (state().listeners.size > 0) return void idle.refresh();
    state().helper = undefined;
    void worker.terminate();
  }, 2000);
  return { worker, idle: idle.unref() };
}

/** Node 22 and later, where built as a shared library, aborts if a thread of a process from a snapshot loads `net`. */
function isHelperUnsafe(): boolean {
  return process.execArgv.some((flag) => flag.startsWith('--snapshot-blob'));
}

/** Slower than the helper. The child gets the folder as its working one, since our descriptors are not its own. */
function connectInChild(path: string): IsAlive {
  const source = `require('net').connect({ path: process.argv[1] }, () => process.exit(${ANSWERS.alive}))
    .on('error', ({ code }) => process.exit({ EAGAIN: ${ANSWERS.alive}, ECONNREFUSED: ${ANSWERS.dead} }[code]))`;
  const { status } = process
    .getBuiltinModule('node:child_process')
    .spawnSync(process.execPath, ['-e', source, '--', basename(path)], {
      cwd: dirname(path),
      env: {},
      timeout: HELPER_TIMEOUT,
    });
  return status === ANSWERS.alive || (status === ANSWERS.dead ? false : undefined);
}

function askHelper(verb: 'connect' | 'listen', path: string): IsAlive {
  if (isHelperUnsafe()) return verb === 'connect' ? connectInChild(path) : undefined;
  state().helper ??= startHelper();
  if (!state().helper) return undefined;
  const reply = new Int32Array(new SharedArrayBuffer(4));
  state().helper?.worker.postMessage([verb, path, reply]);
  Atomics.wait(reply, 0, 0, HELPER_TIMEOUT);
  return reply[0] === ANSWERS.alive || (reply[0] === ANSWERS.dead ? false : undefined);
}

/** A socket's path may have only 108 bytes. By this way, too, Node cannot remove the name when a worker is terminated. */
function byShortPath<T>(path: string, use: (short: string) => Task<T>): Task<T> {
  return withFile(dirname(path), 'r', (fd) => use(`/proc/self/fd/${fd}/${basename(path)}`));
}

function listen(path: string): (() => void) | undefined {
  const here = state();
  if (here.unfreed >= MOST_UNFREED) {
    return askHelper('listen', path) ? () => here.helper?.worker.postMessage(['close', path]) : undefined;
  }
  const server = listenAt(path);
  if (!server) return undefined;
  return () => {
    here.unfreed++;
    server.close(() => here.unfreed--);
  };
}

function* listenerAt(path: string): Task<OwnSocket | undefined> {
  const { listeners } = state();
  for (const listener of listeners.size < MOST_LISTENERS ? [] : listeners) {
    const [name] = listener.names;
    if ((yield* attempt(call('link', name as string, path))).ok) return listener;
  }
  const close = yield* byShortPath(path, (short) => immediately(() => listen(short)));
  return close && { names: new Set(), close };
}

/** Listens at `path`, on a local Linux disk, until the returned function is called. Gives nothing if it cannot. */
export function openSocket(path: string): (() => void) | undefined {
  const made = runSync(attempt(listenerAt(path)));
  const listener = made.ok && made.value;
  if (!listener) return undefined;
  listener.names.add(path);
  state().listeners.add(listener);
  return () => {
    runSync(attempt(removeFile(path)));
    if (!listener.names.delete(path) || listener.names.size > 0) return;
    state().listeners.delete(listener);
    listener.close();
  };
}

function connect(path: string): Task<IsAlive> {
  return perform<IsAlive>({
    sync: () => askHelper('connect', path),
    async: (done) => knockAt(path, (isAlive) => done(null, isAlive)),
  });
}

/** Whether a process of this kernel listens at `path`. */
export function* isListening(path: string): Task<IsAlive> {
  const outcome = yield* attempt(byShortPath(path, connect));
  return outcome.ok ? outcome.value : undefined;
}

interface DenoFile {
  tryLockSync?(exclusive: boolean): boolean;
  close(): void;
}

function tryFileLock(path: string, exclusive: boolean): { file: DenoFile; isTaken: boolean } | undefined {
  const deno = (globalThis as { Deno?: { openSync(path: string): DenoFile } }).Deno;
  const opened = deno && runSync(attempt(immediately(() => deno.openSync(path))));
  if (!opened?.ok) return undefined;
  const file = opened.value;
  const tried = runSync(attempt(immediately(() => file.tryLockSync?.(exclusive))));
  if (tried.ok && tried.value !== undefined) return { file, isTaken: tried.value };
  file.close();
  return undefined;
}

/** In Deno, whose sandbox hides pids but offers `flock`: holds that on `path` until the returned function is called. */
export function holdFileLock(path: string): (() => void) | undefined {
  const tried = tryFileLock(path, true);
  return tried?.isTaken ? () => tried.file.close() : void tried?.file.close();
}

/** Whether someone holds what {@link holdFileLock} takes. */
export function isFileLocked(path: string): IsAlive {
  const tried = tryFileLock(path, false);
  tried?.file.close();
  return tried && !tried.isTaken;
}

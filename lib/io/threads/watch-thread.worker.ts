// The thread of watch-thread.ts, which explains it. Paths are relative, one character to a byte, and the root is '.'.
import type { FSWatcher, Stats } from 'node:fs';
import type { MessagePort } from 'node:worker_threads';
import { hasCode } from '../../errors/errors.js';

export interface WatchSetUp {
  readonly port: MessagePort;
  /** Holds the number of the last question that was answered, or `ended`. */
  readonly cells: Int32Array;
  readonly ended: number;
  readonly root: string;
}

/** A question, or paths to watch. Lists of paths travel joined by NUL. */
export interface WatchRequest {
  readonly question?: number;
  readonly folders?: string;
  readonly files?: string;
}

/** `null` says that there is something to ask for. */
export type WatchAnswer = { changed: string; unchecked: string; ino: number | undefined } | null;

interface InodeWatch {
  watcher?: FSWatcher;
  /** Only a folder has them. */
  readonly children: Set<string> | undefined;
}

const fs = process.getBuiltinModule('node:fs');
const { port, cells, ended, root } = process.getBuiltinModule('node:worker_threads').workerData as WatchSetUp;

const bytes = (path: string): Buffer => Buffer.from(path === '.' ? root : `${root}/${path}`, 'latin1');
const parentOf = (path: string): string => (path.includes('/') ? path.slice(0, path.lastIndexOf('/')) : '.');
const setting = (name: string): number => Number(fs.readFileSync(`/proc/sys/fs/inotify/${name}`, 'latin1'));
const send = (answer: WatchAnswer): void => port.postMessage(answer);

function tell(value: number): void {
  Atomics.store(cells, 0, value);
  Atomics.notify(cells, 0);
}
process.on('exit', () => tell(ended));

/** The other half is left to the user's editor and other tools. */
const mostWatches = setting('max_user_watches') / 2;
const longestBurst = setting('max_queued_events') / 2;
const rootName = root.slice(root.lastIndexOf('/') + 1);
/** As the table of mounts spells it. */
const mountPoint = ` ${root.replace(/[ \t\n\\]/g, (odd) => `\\${odd.charCodeAt(0).toString(8).padStart(3, '0')}`)}`;
const watches = new Map<string, InodeWatch>();
const changed = new Set<string>();
const unchecked = new Set<string>();
const toClose: InodeWatch[] = [];
let burst = 0;
let hasWoken = false;
let whereabouts: string | undefined;

function wake(): void {
  if (!hasWoken) send(null);
  hasWoken = true;
}

/** Closing a watch queues an event that is not counted, so only a few are closed between two readings of the queue. */
function closeSome(): void {
  for (const { watcher } of toClose.splice(-Math.ceil(longestBurst / 8))) watcher?.close();
  if (toClose.length > 0) setImmediate(closeSome);
}

function drop(path: string): void {
  const watch = watches.get(path);
  if (!watch) return;
  watches.delete(path);
  watches.get(parentOf(path))?.children?.delete(path);
  for (const child of watch.children ?? []) drop(child);
  if (toClose.push(watch) === 1) setImmediate(closeSome);
}

function startAgain(): void {
  drop('.');
  changed.clear();
  unchecked.add('.');
  wake();
}

function receive(path: string, watch: InodeWatch, type: string, name: string | null): void {
  if (burst++ === 0) setImmediate(() => (burst = 0));
  // What happens to a folder itself comes under its own name. Only the root has no parent to say so too.
  const isAboutRoot = path === '.' && name === rootName && type === 'rename';
  if (burst >= longestBurst || changed.size > mostWatches || isAboutRoot) startAgain();
  if (watches.get(path) !== watch) return;
  const subject = !watch.children || name === null ? path : path === '.' ? name : `${path}/${name}`;
  // A watch follows the inode, and another may be at this name now.
  if (type === 'rename') drop(subject);
  changed.add(subject);
  wake();
}

function add(path: string, isFolder: boolean): void {
  const siblings = watches.get(parentOf(path))?.children;
  if (watches.has(path) && isFolder === Boolean(watches.get(path)?.children)) return;
  drop(path);
  // It may have changed before its watch began, and if it gets none it must always be looked at.
  unchecked.add(path);
  if (path !== '.' && !siblings) return;
  if (watches.size >= mostWatches) process.exit();
  const watch: InodeWatch = { children: isFolder ? new Set() : undefined };
  try {
    watch.watcher = fs.watch(bytes(path), { encoding: 'latin1' }, (type, name) => receive(path, watch, type, name));
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENOTDIR', 'EACCES', 'ELOOP', 'ENAMETOOLONG')) return;
    throw error;
  }
  watches.set(path, watch);
  siblings?.add(path);
  wake();
}

function statRoot(): Stats | undefined {
  try {
    return fs.statSync(bytes('.'));
  } catch {
    // Whatever the fault, the scan that follows meets it too, and reports it.
    return undefined;
  }
}

function answer(question: number): void {
  // No event tells of a mount, or that a folder above the root has been moved.
  const stats = statRoot();
  const mounts = fs.readFileSync('/proc/self/mountinfo', 'latin1').split('\n');
  const now = [stats?.dev, stats?.ino, ...mounts.filter((line) => line.includes(mountPoint))].join();
  if (now !== whereabouts) startAgain();
  whereabouts = now;
  send({ changed: [...changed].join('\0'), unchecked: [...unchecked].join('\0'), ino: stats?.ino });
  changed.clear();
  unchecked.clear();
  hasWoken = false;
  tell(question);
}

port.on('message', ({ question, folders, files }: WatchRequest) => {
  // The loop reads the queue between the two.
  if (question) setImmediate(() => setImmediate(answer, question));
  if (folders) for (const path of folders.split('\0')) add(path, true);
  if (files) for (const path of files.split('\0')) add(path, false);
});

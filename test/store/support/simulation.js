// Runs a store on a simulated disk, and says what it holds.
import { FileStore } from 'exactfs';
import { clock } from '../../../lib/io/system.ts';
import { inSyncTask } from '../../../lib/tasks/task.ts';
import { intercept, override } from '../../support/seam.js';
import { Disk } from './disk.js';

export const ROOT = '/repo';
export const STATE = `${ROOT}/.exactfs`;

const EXT4 = 0xef53;
/** So many turns of the event loop let any call that does not wait for a sync overtake it. */
const SLOW_SYNC = 20;

export class Simulation {
  disk = new Disk();
  /** `(name, args, proceed, isDirect)`: stands between the library and the disk. */
  around;
  options = { history: 3 };
  store = new FileStore(ROOT, this.options);

  /**
   * On a disk that `isLocal`, async callers make their quick calls directly. Its syncs are slow, as a real one's are.
   * Otherwise every async call goes through the thread pool, and they end in the order in which they began.
   */
  constructor({ isLocal = false } = {}) {
    const handle = (name, args) => {
      const proceed = () => {
        const result = this.disk[name](...args);
        return name === 'statfs' && isLocal ? { ...result, type: EXT4 } : result;
      };
      return this.around ? this.around(name, args, proceed, inSyncTask()) : proceed();
    };
    intercept(handle, (name) => (isLocal && name.endsWith('sync') ? SLOW_SYNC : 1));
    if (!isLocal) return;
    // Bursts of direct calls then end at the same calls in every run.
    let now = clock.monotonic();
    const monotonic = () => {
      now += 0.05;
      return now;
    };
    override(clock, { monotonic });
  }

  /** Goes on with another disk, as a new process would. The lock on it is that of a process that has died. */
  use(disk) {
    this.disk = disk;
    this.around = undefined;
    for (const name of this.stateFolder()) if (/^lock$|exactfs-tmp$/.test(name)) disk.unlink(`${STATE}/${name}`);
    // This makes the library forget what it keeps for each process.
    process.execArgv = [...process.execArgv];
    this.store = new FileStore(ROOT, this.options);
    return this;
  }

  /** Writes as other code would: in place, and by default with no sync. */
  put(name, content, { mode = 0o644, isSynced = false } = {}) {
    const parts = `${ROOT}/${name}`.split('/');
    for (let length = 2; length < parts.length; length++) {
      const folder = parts.slice(0, length).join('/');
      if (!this.disk.lstat(folder)) this.disk.mkdir(folder);
    }
    const fd = this.disk.open(parts.join('/'), 'w', mode);
    this.disk.write(fd, Buffer.from(content), 0);
    if (isSynced) this.disk.fsync(fd);
    this.disk.close(fd);
  }

  /** The user's entries, by their path from the root. */
  entries() {
    const inside = this.disk.walk().filter(([path]) => /^\/repo\/(?!\.exactfs(\/|$))/.test(path));
    return new Map(inside.map(([path, node]) => [path.slice(ROOT.length + 1), node]));
  }

  /** Every name with its kind, mode, and content or target, as text that can be compared. */
  state() {
    const lines = [...this.entries()].map(
      ([name, { kind, mode, data }]) => `${name} ${kind} ${mode.toString(8)} ${data}`,
    );
    return lines.sort().join('\n');
  }

  /** The states that one rollback after another leads through, from the present one on. */
  rollBackAll(options) {
    const states = [this.state()];
    while (this.store.rollbackSync(options)) states.push(this.state());
    return states;
  }

  /** The text of each file, or `undefined` where there is none. */
  textsOf(...names) {
    const nodes = new Map(this.disk.walk());
    return names
      .map((name) => nodes.get(`${ROOT}/${name}`))
      .map((node) => (node?.kind === 'file' ? `${node.data}` : undefined));
  }

  /** Whether any file on the disk, in the state folder too, has this text in it. */
  holds(text) {
    return this.disk.walk().some(([, { data }]) => data.includes(text));
  }

  stateFolder() {
    return this.disk.lstat(STATE) ? this.disk.readdir(STATE).sort() : [];
  }
}

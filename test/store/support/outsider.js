// Another program that writes in a store's tree, and keeps account of which of its bytes must still be there.
import { dirname } from 'node:path';
import { ROOT, STATE } from './simulation.js';

const MARK = /<\d+>/g;
const marksIn = ({ data }) => `${data}`.match(MARK) ?? [];

/** The marks in the tree and in what the store has saved. Backups do not count: they go when the history moves on. */
export function marksOn(disk, { savedToo = true } = {}) {
  const counts = (path) => !path.startsWith(STATE) || (savedToo && path.startsWith(`${STATE}/saved`));
  return new Set(disk.walk().flatMap(([path, node]) => (counts(path) ? marksIn(node) : [])));
}

function write(disk, path, how, text) {
  const fd = disk.open(path, how, 0o644);
  disk.write(fd, Buffer.from(text), null);
  disk.close(fd);
}

function makeFolders(disk, path) {
  if (disk.stat(path)) return;
  makeFolders(disk, dirname(path));
  disk.mkdir(path);
}

const nodeOf = (disk, stats) => (stats ? disk.nodes.get(stats.ino) : { data: '' });

/** Each gets a new mark to write, and gives the node whose content it has itself destroyed. */
const EDITS = {
  'in place'(disk, path, mark) {
    const old = { ...nodeOf(disk, disk.stat(path)) };
    makeFolders(disk, dirname(path));
    write(disk, path, 'w', mark);
    return old;
  },
  'by a rename'(disk, path, mark) {
    const old = nodeOf(disk, disk.lstat(path));
    makeFolders(disk, dirname(path));
    write(disk, '/draft', 'w', mark);
    disk.rename('/draft', path);
    return old;
  },
  append: (disk, path, mark) => write(disk, path, 'a', mark),
  remove(disk, path) {
    const old = nodeOf(disk, disk.lstat(path));
    disk.unlink(path);
    return old;
  },
  'move aside': (disk, path, mark) => disk.rename(path, `${path} ${mark.slice(1, -1)}`),
};

export const EDIT_KINDS = Object.keys(EDITS);

/** Every write is a mark such as `<007>`, which no other write has. All have one size, so no size gives an edit away. */
export class Outsider {
  /** What it has written, and not itself destroyed. */
  marks = new Set();
  #count = 0;

  marksAt(disk, name) {
    return disk.walk().flatMap(([path, node]) => (path === `${ROOT}/${name}` ? marksIn(node) : []));
  }

  /** Gives the mark that it wrote, if any. An edit that the tree does not allow, such as of a folder, is left out. */
  edit(disk, [kind, name]) {
    const mark = `<${String(++this.#count).padStart(3, '0')}>`;
    try {
      const destroyed = EDITS[kind](disk, `${ROOT}/${name}`, mark);
      for (const old of destroyed ? marksIn(destroyed) : []) this.marks.delete(old);
    } catch (error) {
      if (!/^E(NOENT|NOTDIR|ISDIR|EXIST|LOOP)$/.test(error.code)) throw error;
      return undefined;
    }
    if (!marksOn(disk).has(mark)) return undefined;
    this.marks.add(mark);
    return mark;
  }
}

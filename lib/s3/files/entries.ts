// What `stat` and `readdir` give, in the shapes of node:fs.
import { shortTag } from '../../io/hash.js';
import { type FileOrFolder, FOLDER } from '../listing/view.js';
import { fromMetadata, REGULAR } from './metadata.js';

const DIRECTORY = 0o040000;

class Typed {
  readonly #isFolder: boolean;

  constructor(isFolder: boolean) {
    this.#isFolder = isFolder;
  }

  isFile(): boolean {
    return !this.#isFolder;
  }
  isDirectory(): boolean {
    return this.#isFolder;
  }
  isSymbolicLink(): boolean {
    return false;
  }
  isBlockDevice(): boolean {
    return false;
  }
  isCharacterDevice(): boolean {
    return false;
  }
  isFIFO(): boolean {
    return false;
  }
  isSocket(): boolean {
    return false;
  }
}

/** A child of a folder, shaped like `fs.Dirent`. */
export class S3Dirent extends Typed {
  constructor(
    readonly name: string,
    /** The path of its folder. */
    readonly parentPath: string,
    isFolder: boolean,
  ) {
    super(isFolder);
  }
}

/** Shaped like `fs.Stats`. A server's times are whole seconds; those of a folder are 0. */
export class S3Stats extends Typed {
  readonly dev: number = 0;
  readonly rdev: number = 0;
  readonly nlink: number = 1;
  readonly blksize: number = 4096;
  /** Made from the key and the ETag, so that a tool that compares stats sees a same-size rewrite within one second. */
  readonly ino: number;
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  readonly size: number;
  readonly blocks: number;
  readonly atimeMs: number;
  readonly mtimeMs: number;
  readonly ctimeMs: number;
  readonly birthtimeMs: number;
  readonly atime: Date;
  readonly mtime: Date;
  readonly ctime: Date;
  readonly birthtime: Date;
  /** As the server gives it. A folder has none. */
  readonly etag: string | undefined;

  /** @internal */
  constructor(key: string, found: FileOrFolder, unixMetadata: boolean) {
    super(found === FOLDER);
    const head = found === FOLDER ? undefined : found;
    const { mode = 0o644, uid = 0, gid = 0, mtime } = fromMetadata(unixMetadata ? head?.metadata : undefined);
    this.etag = head?.etag;
    this.ino = Number.parseInt(shortTag(`${key}\0${this.etag}`), 16);
    this.mode = head ? REGULAR | mode : DIRECTORY | 0o755;
    this.uid = uid;
    this.gid = gid;
    this.size = head?.size ?? 0;
    this.blocks = Math.ceil(this.size / 512);
    this.ctimeMs = this.birthtimeMs = head?.modified ?? 0;
    this.mtimeMs = this.atimeMs = mtime?.getTime() ?? this.ctimeMs;
    this.atime = new Date(this.atimeMs);
    this.mtime = new Date(this.mtimeMs);
    this.ctime = new Date(this.ctimeMs);
    this.birthtime = new Date(this.birthtimeMs);
  }
}

// Blobs in a storage: reading them checked, and writing them whole. Faults of the storage are reported, not thrown.
import type { Report } from '../../errors/report.js';
import { BoundedMap } from '../../tasks/bounded-map.js';
import type { Opened, Storage, Stored } from '../storage/storage.js';
import { checksum, claimedChecksum, damaged, TRAILER_LENGTH, trailer } from './blob-file.js';
import { type ChunkReader, gather } from './chunk-reader.js';
import type { Sweeper } from './sweeper.js';

/** The streaming form holds a value up to this size in memory. */
export const SMALL = 2 ** 20;
const EXPENDABLE = { expendable: true };

export class BlobStore {
  /** The stamp of each file whose checksum was found right. Summing again would add half to the cost of a hit. */
  readonly #checked = new BoundedMap<string, number>(4096);

  constructor(
    private readonly storage: Storage,
    private readonly sweeper: Sweeper,
    private readonly report: Report,
  ) {}

  /** Whether this blob was there when it was last looked for. */
  hasServed(name: string): boolean {
    return this.#checked.peek(name) !== undefined;
  }

  async read(name: string): Promise<Buffer | undefined> {
    try {
      const file = await this.storage.read(name);
      if (file && !(await this.sweeper.hasExpired(file.modified))) return this.#contentOf(name, file);
    } catch (error) {
      this.report(error);
    }
    this.#checked.delete(name);
    return undefined;
  }

  /** Like `read`, in bounded memory. */
  async open(name: string): Promise<Buffer | ChunkReader | undefined> {
    const file = await this.storage.open(name).catch(this.report);
    if (!file) return undefined;
    const reader = this.#contentReader(name, file);
    try {
      if (file.tail && claimedChecksum(await file.tail(TRAILER_LENGTH), file.size) === undefined) {
        throw damaged(this.storage, name);
      }
      if (!(await this.sweeper.hasExpired(file.modified))) return await gather(reader, SMALL);
    } catch (error) {
      this.report(error);
    }
    reader.close();
    return undefined;
  }

  async write(name: string, content: Buffer): Promise<void> {
    const size = content.length + TRAILER_LENGTH;
    if (size > this.sweeper.maxBytes) return;
    const file = Buffer.concat([content, trailer(content.length, checksum(content))]);
    await this.storage.write(name, file, EXPENDABLE).catch(this.report);
    await this.sweeper.afterWrite(size);
  }

  /**
   * Stores `reader` if `mayPublish` agrees once it has ended, and throws only what `reader` throws. Gives `'unread'` if the
   * storage failed before it took anything. Otherwise `reader` is used up and closed.
   */
  async writeFrom(
    name: string,
    reader: ChunkReader,
    mayPublish: () => Promise<boolean>,
  ): Promise<'stored' | 'unread' | 'dropped'> {
    const { maxBytes } = this.sweeper;
    const refusal = new Error('the blob is not to be stored');
    let state = 'unread' as 'unread' | 'reading' | 'refused' | { error: unknown };
    let length = 0;
    async function* file(): AsyncGenerator<Uint8Array> {
      state = 'reading';
      let crc = 0;
      while (length + TRAILER_LENGTH <= maxBytes) {
        const chunk = await reader.next().catch((error: unknown) => {
          state = { error };
          throw refusal;
        });
        if (!chunk) {
          if (await mayPublish()) return yield trailer(length, crc);
          break;
        }
        length += chunk.length;
        crc = checksum(chunk, crc);
        yield chunk;
      }
      state = 'refused';
      throw refusal;
    }
    const source = file();
    const [written] = await Promise.allSettled([this.storage.write(name, source, EXPENDABLE)]);
    // So that a storage which has given up can take no more.
    void Promise.allSettled([source.return(undefined)]);
    const ending = state;
    if (ending !== 'unread') reader.close();
    if (typeof ending === 'object') throw ending.error;
    if (ending === 'refused') return 'dropped';
    if (written.status === 'rejected') this.report(written.reason);
    await this.sweeper.afterWrite(length + TRAILER_LENGTH);
    if (written.status === 'fulfilled') return 'stored';
    return ending === 'unread' ? 'unread' : 'dropped';
  }

  #contentOf(name: string, { bytes, modified }: Stored): Buffer {
    const claimed = claimedChecksum(bytes, bytes.length);
    const content = bytes.subarray(0, -TRAILER_LENGTH);
    const isChecked = this.#checked.peek(name) === modified;
    if (claimed === undefined || !(isChecked || claimed === checksum(content))) throw damaged(this.storage, name);
    if (!isChecked) this.#checked.set(name, modified);
    return content;
  }

  /** The last bytes are held back until the checksum is known to be right, so damage never looks like a whole value. */
  #contentReader(name: string, file: Opened): ChunkReader {
    const { storage, report } = this;
    async function* content(): AsyncGenerator<Uint8Array, undefined> {
      let left = Math.max(0, file.size - TRAILER_LENGTH);
      let crc = 0;
      let held: Uint8Array | undefined;
      const end: Uint8Array[] = [];
      for await (const chunk of file.chunks) {
        const part = chunk.subarray(0, left);
        if (part.length < chunk.length) end.push(chunk.subarray(left));
        if (part.length === 0) continue;
        left -= part.length;
        crc = checksum(part, crc);
        if (held) yield held;
        held = part;
      }
      if (isClosed) return;
      if (claimedChecksum(Buffer.concat(end), file.size) !== crc) {
        await storage.remove(name).catch(report);
        throw damaged(storage, name);
      }
      if (held) yield held;
    }
    const chunks = content();
    let isClosed = false;
    return {
      next: async () => (await chunks.next()).value,
      close() {
        if (!isClosed) file.close().catch(report);
        isClosed = true;
      },
    };
  }
}

import type { Bucket } from '../bucket/bucket.js';

/** Registered, so that an `S3Fs` of another copy of exactfs serves too. */
export const STORE_PLACE: unique symbol = Symbol.for('exactfs.storePlace.1') as never;

export interface StorePlace {
  readonly bucket: Bucket;
  /** A folder's key and a slash, or `''`. */
  readonly prefix: string;
}

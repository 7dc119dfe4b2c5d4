export type { Store, StoreTransaction, StoreView } from '../store/store.js';
export type { S3Dirent, S3Stats } from './files/entries.js';
export type { S3FileHandle } from './files/file-handle.js';
export type { S3Properties } from './files/properties.js';
export {
  ListingCache,
  type ListingCacheOptions,
  type ListingCacheStats,
  type WarmerOptions,
} from './listing/listing-cache.js';
export type { S3LockInfo } from './lock/inspect.js';
export type { S3Lock, S3LockOptions } from './lock/with-lock.js';
export { S3Fs } from './s3-fs.js';
export type {
  S3FsOptions,
  S3ReadStreamOptions,
  S3UpdateOptions,
  S3WriteOptions,
  S3WriteStreamOptions,
} from './s3-fs-options.js';
export type { GcOptions, GcReport } from './store/gc.js';
export { S3Store, type S3StoreOptions } from './store/s3-store.js';

export type { WatchOptions } from '../cache/watch.js';
export { configFile } from './config-file.js';
export type { ConfigKey } from './keys.js';
export type { ConfigFormat } from './syntax.js';
export type {
  ConfigFile,
  ConfigOptions,
  ConfigUpdateOptions,
  Defaults,
  Editable,
  Frozen,
  SchemaDraft,
} from './types.js';
export type { ConfigChange } from './values.js';

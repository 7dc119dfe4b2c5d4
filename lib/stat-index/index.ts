export { StatIndex } from './stat-index.js';
export type * from './types.js';

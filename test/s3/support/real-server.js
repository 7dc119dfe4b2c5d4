import { describe } from 'vitest';
import { onServer, servers } from './buckets.js';

/** Declares the tests of these files with the server `name` in place of the one in memory. They all share it. */
export function onRealServer(name, ...files) {
  servers.splice(0, 1, { name, bucketOf: (context, objects) => onServer(context, objects) });
  for (const file of files) describe(file, async () => void (await import(/* @vite-ignore */ `../${file}.js`)));
}

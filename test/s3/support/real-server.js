import { describe } from 'vitest';
import { onServer, servers } from './buckets.js';

/** Declares the tests of these files with the server `name` in place of the one in memory. They all share it. */
export function onRealServer(name, ...files) {
  servers.splice(0, 1, { name, bucketOf: (context, objects) => onServer(context, objects) });
  for (const file of files) describe(file, async () => void (await import(/* @vite-ignore */ `../${file}.js`)));
}

/** What works on every server. */
export const PLAIN_SUITES = [
  'files/behaviour.test',
  'files/streams.test',
  'files/file-handle.test',
  'files/copy.test',
  'listing/write-cost.test',
];

/** That, and what needs conditional writes. */
export const FULL_SUITES = [
  ...PLAIN_SUITES,
  ...['files/properties.test', 'files/holding-back.test', 'listing/freshness.test', 'listing/property.test'],
  ...['hosts/update.test', 'hosts/lock.test', 'hosts/waiting.test', 'hosts/lease.test', 'hosts/processes'],
  ...['hosts/removal', 'bucket/bad-answers'],
  ...['store/both-stores.test', 'store/commits.test', 'store/servers'],
];

/** These count requests, and real folders take others. */
export const COUNTING_SUITES = ['listing/requests.test', 'listing/warmer.test'];

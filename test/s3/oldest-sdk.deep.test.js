// What depends on the SDK, on the oldest release that `peerDependencies` allows.
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { S3Client } from '@aws-sdk/client-s3';
import { expect, test, vi } from 'vitest';
import { sweptFaults } from './support/proxy.js';
import { onRealServer } from './support/real-server.js';

vi.mock('@aws-sdk/client-s3', () => import('aws-sdk-s3-oldest'));
vi.mock('@aws-sdk/lib-storage', () => import('aws-sdk-storage-oldest'));
// The old lib-storage asks Node for the client, past those mocks.
const require = createRequire(import.meta.url);
require('aws-sdk-s3-oldest');
require.cache[require.resolve('@aws-sdk/client-s3')] = require.cache[require.resolve('aws-sdk-s3-oldest')];

test('this is the floor of peerDependencies', () => {
  const { peerDependencies } = JSON.parse(fs.readFileSync(new URL('../../package.json', import.meta.url)));
  expect(S3Client).toBe(require('aws-sdk-s3-oldest').S3Client);
  expect(`^${require('aws-sdk-s3-oldest/package.json').version}`).toBe(peerDependencies['@aws-sdk/client-s3']);
  expect(`^${require('aws-sdk-storage-oldest/package.json').version}`).toBe(peerDependencies['@aws-sdk/lib-storage']);
});

// The sweep keeps the faults that releases of the SDK read differently.
sweptFaults.splice(0, Infinity, 'cut in the body', '200 with an error', '200 with half the body');

onRealServer(
  'ceph',
  ...['files/behaviour.test', 'files/streams.test', 'files/properties.test', 'hosts/update.test', 'hosts/lock.test'],
  ...['bucket/bad-answers', 'bucket/sweep', 'files/file-handle.test'],
);

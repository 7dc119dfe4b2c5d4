import { onRealServer } from './support/real-server.js';

onRealServer(
  'ceph',
  ...['files/behaviour.test', 'files/streams.test', 'files/properties.test', 'files/holding-back.test'],
  ...['listing/freshness.test', 'listing/requests.test', 'listing/property.test', 'listing/warmer.test'],
  ...['hosts/update.test', 'hosts/lock.test', 'hosts/waiting.test', 'hosts/lease.test', 'hosts/processes'],
  ...['bucket/bad-answers', 'bucket/sweep'],
);

import { COUNTING_SUITES, FULL_SUITES, onRealServer } from './support/real-server.js';

onRealServer('ceph', ...FULL_SUITES, ...COUNTING_SUITES, 'bucket/sweep');

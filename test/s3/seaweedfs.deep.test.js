import { FULL_SUITES, onRealServer } from './support/real-server.js';

onRealServer('seaweedfs', ...FULL_SUITES, 'files/real-folders');

import { onRealServer, PLAIN_SUITES } from './support/real-server.js';

onRealServer('garage', ...PLAIN_SUITES, 'hosts/no-conditions');

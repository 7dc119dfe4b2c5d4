import { onRealServer, PLAIN_SUITES } from './support/real-server.js';

onRealServer('rclone', ...PLAIN_SUITES, 'files/real-folders', 'hosts/no-conditions');

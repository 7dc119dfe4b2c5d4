// Holding a body back depends on how the SDK sends one, so that runs on its oldest release too.
import { vi } from 'vitest';
import { onRealServer } from './support/real-server.js';

vi.mock('@aws-sdk/client-s3', () => import('aws-sdk-s3-oldest'));

onRealServer('minio', 'hosts/removal');

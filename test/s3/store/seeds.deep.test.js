// The drawn tests, with more seeds.
import { describe } from 'vitest';

process.env.EXACTFS_MODEL_RUNS ??= '30';
describe('model', async () => void (await import('./model.test.js')));
describe('interleavings', async () => void (await import('./interleavings.test.js')));

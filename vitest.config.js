import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import { workerSource } from './scripts/worker-source.js';

const source = (path) => fileURLToPath(new URL(path, import.meta.url));

export default defineConfig({
  plugins: [workerSource],
  // In-process tests load the source, so that they share the lib/io seam with it. Child processes load dist/.
  resolve: {
    alias: [
      { find: /^exactfs$/, replacement: source('lib/index.ts') },
      { find: /^exactfs\/(s3|config)$/, replacement: `${source('lib')}/$1/index.ts` },
      { find: /^exactfs\/write-file-atomic$/, replacement: source('lib/compat/index.ts') },
    ],
  },
  test: {
    // `npm run test:deep` runs the slow files, and `npm test` the others. One that is named runs either way.
    include: ['test/**/*.test.js'],
    testTimeout: 180_000,
    hookTimeout: 180_000,
    maxWorkers: 2,
    env: { AWS_EC2_METADATA_DISABLED: 'true' },
    reporters: ['default', './test/support/skip-reporter.js'],
  },
});

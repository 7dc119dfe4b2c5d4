import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { projectRoot } from '../support/processes.js';

test('transactionSync takes no async body, the type of a read follows its encoding, and both stores are a Store', () => {
  const options = '--ignoreConfig --noEmit --strict --skipLibCheck --target es2022 --module nodenext --types node';
  const args = [
    'node_modules/typescript/bin/tsc',
    ...options.split(' '),
    'test/transaction/types.ts',
    'test/s3/store/types.ts',
  ];
  expect(() => execFileSync(process.execPath, args, { cwd: projectRoot, stdio: 'inherit' })).not.toThrow();
});

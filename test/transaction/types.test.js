import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { projectRoot } from '../support/processes.js';

test('transactionSync takes a generic body and no async one, and the type of a read follows its encoding', () => {
  const options = '--ignoreConfig --noEmit --strict --skipLibCheck --target es2022 --module nodenext --types node';
  const args = ['node_modules/typescript/bin/tsc', ...options.split(' '), 'test/transaction/types.ts'];
  expect(() => execFileSync(process.execPath, args, { cwd: projectRoot, stdio: 'inherit' })).not.toThrow();
});

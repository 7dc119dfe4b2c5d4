// The built package, in a folder that has no other.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { projectRoot } from '../support/processes.js';
import { scratch } from '../support/scratch.js';

const PROGRAM = `
  const { configFile } = require(process.argv[1]);
  for (const format of ['json', 'ini', 'yaml', 'toml']) {
    try {
      console.log(configFile(format, { format, fsync: false }).setSync(['a', 'b'], 'c').a.b);
    } catch (error) {
      console.log(error.code, error.message.split('; ')[1]);
    }
  }`;
const run = (entry, cwd) => execFileSync(process.execPath, ['-e', PROGRAM, entry], { cwd, encoding: 'utf8' });

test.each(['config.js', 'config.cjs'])(
  '%s loads a parser on first use, and says how to install a missing one',
  (entry) => {
    expect(run(join(projectRoot, 'dist', entry), scratch())).toBe('c\nc\nc\nc\n');
    const alone = scratch({ 'package.json': '{"type":"module"}' });
    fs.cpSync(join(projectRoot, 'dist'), alone, { recursive: true });
    const missing = ['yaml', 'toml-eslint-parser'].map((name) => `EXACTFS_UNSUPPORTED run: npm install ${name}\n`);
    expect(run(join(alone, entry), alone)).toBe(`c\nc\n${missing.join('')}`);
  },
);

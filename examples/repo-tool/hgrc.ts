// Mercurial's settings as hg has them: `configFile` reads each file, and this follows `%include` from one to the next.
import { realpathSync } from 'node:fs';
import { homedir } from 'node:os';
import type { SourceFile } from 'exactfs';
import { configFile } from 'exactfs/config';

/** Values by `section.key`. */
export type Config = ReadonlyMap<string, string>;

/** Which of two values wins depends on the order of keys, `%unset` and `%include`, so the lines are gone through too. */
function parseInto(values: Map<string, string>, file: SourceFile, includers: readonly string[]): void {
  const chain = [...includers, realpathSync(file.path)];
  const text = file.text();
  if (text === '') return;
  const sections = configFile<Record<string, Record<string, string>>>(file.path, { format: 'hgrc' }).getSync();
  let section = '';
  for (const [index, line] of text.split('\n').entries()) {
    section = /^\[(.+?)\]/.exec(line)?.[1] ?? section;
    const [, directive, argument = ''] = /^%(include|unset)\s+(\S.*)$/.exec(line.trimEnd()) ?? [];
    const key = /^(\S.*?)\s*=/.exec(line)?.[1] ?? '';
    const value = sections[section]?.[key];
    if (directive === 'include') {
      const included = file.include(argument.replace(/^~(?=\/)/, homedir()));
      if (!included.exists) continue;
      if (!chain.includes(realpathSync(included.path))) parseInto(values, included, chain);
      else throw new Error(`${file.path}:${index + 1}: including ${argument} makes a cycle`);
    } else if (directive === 'unset') values.delete(`${section}.${argument.split(/\s/)[0]}`);
    else if (typeof value === 'string') values.set(`${section}.${key}`, value);
  }
}

/** A missing file is an empty config, and so is a missing include. Both are still watched. */
export function parseHgrc(file: SourceFile): Config {
  const values = new Map<string, string>();
  if (file.exists) parseInto(values, file, []);
  return values;
}

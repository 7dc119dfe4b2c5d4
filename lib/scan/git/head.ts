// Which branch is checked out, whether refs are files or reftables.
import { join } from 'node:path';
import type { Task } from '../../tasks/task.js';
import type { RuleFiles } from '../ignore/rule-files.js';
import { ByteReader } from './bytes.js';

/** Types 0 to 2 have that many hashes. */
const SYMBOLIC = 3;

/** What a table says of HEAD: a ref's name, `''` if it names none, or `undefined` if the table has no word on it. */
function headIn(table: ByteReader): string | undefined {
  const version = table.text(5).charCodeAt(4);
  table.skip(19);
  const idBytes = version === 2 && table.text(4) === 's256' ? 32 : 20;
  // HEAD sorts before `refs/`, so it is in the first block. That ends with a list of places, and their number.
  if (table.text(1) !== 'r') return undefined;
  const [blockEnd, start] = [table.number(3), table.at];
  table.skip(blockEnd - 2 - start);
  const end = blockEnd - 2 - 3 * table.number(2);
  table.at = start;
  for (let name = ''; table.at < end && name < 'HEAD'; ) {
    const [shared, lengthAndType] = [table.varint(), table.varint()];
    name = name.slice(0, shared) + table.text(lengthAndType >> 3);
    // The number of the update.
    table.varint();
    const type = lengthAndType & 7;
    const value = table.text(type === SYMBOLIC ? table.varint() : type * idBytes);
    if (name === 'HEAD') return type === SYMBOLIC ? value : '';
  }
  return undefined;
}

/** `own` is the git folder of a working tree. The name has one character to a byte. */
export function* currentBranch(own: string, files: RuleFiles): Task<string | undefined> {
  let head = /^ref:\s*(.*)/.exec((yield* files.read(join(own, 'HEAD'))) ?? '')?.[1];
  // With reftables, the file only keeps older tools away. Later tables overrule earlier ones.
  const tables = head === 'refs/heads/.invalid' ? yield* files.read(join(own, 'reftable', 'tables.list')) : undefined;
  for (const name of tables?.match(/.+/g) ?? []) {
    const path = join(own, 'reftable', name);
    const text = yield* files.read(path);
    if (text) head = headIn(new ByteReader(Buffer.from(text, 'latin1'), path)) ?? head;
  }
  return /^refs\/heads\/([^.].*)/.exec(head ?? '')?.[1];
}

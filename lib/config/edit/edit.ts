// The one editor of all formats.
import { lastIndent } from './bracket-style.js';
import { BracketEditor } from './brackets.js';
import { type Document, lineEndOf } from './document.js';
import type { Origins } from './match-members.js';
import { StatementEditor } from './statements.js';

/** The text of `document`, changed so that it holds `value`. The caller must parse it again to be sure of that. */
export function editText(
  document: Document,
  value: unknown,
  origins: Origins,
): { text: string; parts?: BracketEditor['parts'] } {
  const { text, body } = document;
  const brackets = new BracketEditor(document, origins);
  if (!('list' in body)) {
    const head = text.slice(0, body.start);
    const made = brackets.edit(body, document.value, value, lastIndent(`\n${head}`) ?? '', false);
    return { text: head + made + text.slice(body.end), parts: brackets.parts };
  }
  // A last line without a line end is lent one.
  const lent = /[^\n]/.test(text.slice(-1)) ? lineEndOf(text) : '';
  const made = new StatementEditor(text + lent, body, brackets, origins).edit(document.value, value);
  return { text: lent ? made.replace(/\r?\n$/, '') : made };
}

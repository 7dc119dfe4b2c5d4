// Holds the reports in api/ to those of the releases: each of their lines must still be there, in the same declaration.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';

/** The released commits, oldest first. */
export const RELEASES = ['cdba04f', 'fbd928d'];

/**
 * `[released line, today's line]`, without their indentation, for what a further line cannot widen: a union, or the
 * type of a property. A call gets an overload instead. List a pair only if no program can break by it.
 */
const WIDENED = [
  [
    'format?: ConfigFormat;',
    "format?: 'json' | 'yaml' | 'toml' | 'ini' | 'hgrc' | 'gitconfig' | ConfigFormat | Pick<ConfigFormat, 'parse'>;",
  ],
];

const project = fileURLToPath(new URL('..', import.meta.url));
const git = (...args) => execFileSync('git', args, { cwd: project, encoding: 'utf8' });

const MODIFIERS = /^((export|declare|abstract|class|interface|type|function|const|namespace|readonly|get|set) )+/;
const nameOf = (text) => /^(static )?[^\s(<:?=;]*/.exec(text.replace(MODIFIERS, ''))[0];

/** The lines that declare something. `within` names the declarations around each. */
function linesOf(report) {
  const open = [];
  return report.split('\n').flatMap((line) => {
    const text = line.trim();
    if (/^($|\/\/|import |```|#|> Do not edit)/.test(text)) return [];
    const within = open.join('.');
    const closed = text.startsWith('}') ? open.pop() : undefined;
    if (text.endsWith('{')) open.push(closed ?? nameOf(text));
    return [{ within, text }];
  });
}

const hasLine = (lines, within, matches) => lines.some((line) => line.within === within && matches(line.text));

/**
 * The lines of the `released` versions of one report, oldest first, that `current` lacks. Where a release itself
 * rewrote a line of the one before, its own line stands for both, and only the name must be left of the older.
 */
export function lostLines(released, current, widened = WIDENED) {
  const versions = released.map(linesOf);
  const today = linesOf(current);
  const lost = versions.flatMap((lines, at) =>
    lines.filter(({ within, text }) => {
      const accepted = [text, ...widened.flatMap(([was, now]) => (was === text ? now : []))];
      if (hasLine(today, within, (other) => accepted.includes(other))) return false;
      const next = versions[at + 1];
      if (!next || hasLine(next, within, (other) => other === text)) return true;
      // What lay inside a signature, such as an option, may have moved to a named type.
      const [declaration, member] = within.split('.');
      const [around, name] = member ? [declaration, member] : [within, nameOf(text)];
      return !hasLine(today, around, (other) => nameOf(other) === name);
    }),
  );
  return [...new Set(lost.map(({ within, text }) => (within ? `${within}: ${text}` : text)))];
}

/** For each report that a release had: `{ path, released, current }`, as texts. */
export function reports() {
  const pathsAt = RELEASES.map((commit) => git('ls-tree', '--name-only', commit, 'api/').trim().split('\n'));
  return [...new Set(pathsAt.flat())].map((path) => ({
    path,
    released: RELEASES.filter((_, at) => pathsAt[at].includes(path)).map((commit) => git('show', `${commit}:${path}`)),
    current: fs.readFileSync(project + path, 'utf8'),
  }));
}

// Extended attributes, POSIX ACLs among them, through an optional package. Node has no calls for them.
import { basename, dirname } from 'node:path';
import { ExactFsError, messageOf, osError, quote } from '../errors/errors.js';
import { UNSUPPORTED } from '../io/abilities.js';
import { call, succeeds } from '../io/call.js';
import { READ, removeFile, withFile } from '../io/files.js';
import { hasEscapedBytes } from '../io/raw-names.js';
import { host } from '../io/system.js';
import { tempPathBeside } from '../io/temp-names.js';
import { immediately, type Task, withCleanUp } from '../tasks/task.js';
import { copyMacosAcl } from './macos-acl.js';

type Package = typeof import('@napi-rs/xattr');

let loaded: Package | undefined;

/** By a `require` that no bundler follows: it could not take in the native addon, and would fail for every user. */
function load(): Package {
  // A bundle in CommonJS form has no `import.meta`.
  const here = import.meta.url ?? __filename;
  return process.getBuiltinModule('node:module').createRequire(here)('@napi-rs/xattr');
}

/** These vouch for the old content. The kernel too drops or remakes them when a file is written. */
const TIED_TO_CONTENT = ['security.capability', 'security.ima', 'security.evm'];

/** Throws unless the package is there. Call it before anything is changed. */
export function checkXattrs(): Package {
  if (host.platform === 'win32') {
    throw new ExactFsError(
      'EXACTFS_UNSUPPORTED',
      "`xattrs: true` cannot keep a file's own ACL on Windows; leave it out there",
    );
  }
  try {
    loaded ??= load();
    return loaded;
  } catch (error) {
    const message = '`xattrs: true` needs a package that could not be loaded; run: npm install @napi-rs/xattr';
    throw new ExactFsError('EXACTFS_UNSUPPORTED', message, { cause: error });
  }
}

/** The package reports an errno only inside its message. */
function codeOf(error: unknown): string {
  const errno = /os error (\d+)/.exec(messageOf(error))?.[1];
  const known = Object.entries(process.getBuiltinModule('node:os').constants.errno);
  return known.find(([, number]) => String(number) === errno)?.[0] ?? 'EIO';
}

function copy(xattr: Package, from: string, to: string, shown: string): void {
  let name: string | undefined;
  try {
    const wanted = xattr.listAttributesSync(from).filter((each) => !TIED_TO_CONTENT.includes(each));
    // A new file takes an ACL from its folder, which the old one may have been rid of.
    name = 'system.posix_acl_access';
    if (!wanted.includes(name) && xattr.getAttributeSync(to, name)) xattr.removeAttributeSync(to, name);
    // The ACL comes last, as it may take away our right to set the others.
    for (name of wanted.sort((a, b) => Number(a.startsWith('system.')) - Number(b.startsWith('system.')))) {
      const value = xattr.getAttributeSync(from, name);
      if (!value) throw new Error('it cannot be read (os error 13)');
      if (!xattr.getAttributeSync(to, name)?.equals(value)) xattr.setAttributeSync(to, name, value);
    }
  } catch (error) {
    const code = codeOf(error);
    // The old file has gone, or its filesystem keeps no attributes.
    if (name === undefined && ['ENOENT', ...UNSUPPORTED].includes(code)) return;
    const what = name === undefined ? 'the extended attributes' : `the extended attribute ${quote(name)}`;
    throw Object.assign(osError(code, `${what} cannot be kept`, 'setxattr', shown), { cause: error });
  }
}

/** The package takes paths in UTF-8 only, and follows no symlink. So it gets a second name, through the folder's descriptor. */
function* withPlainName(path: string, use: (name: string) => Task<void>): Task<void> {
  if (!hasEscapedBytes(path)) return yield* use(path);
  const alias = tempPathBeside(path);
  if (!(yield* succeeds(['ENOENT'], call('link', path, alias)))) return;
  const using = withFile(dirname(path), READ, (fd) => use(`/proc/self/fd/${fd}/${basename(alias)}`));
  yield* withCleanUp(using, () => removeFile(alias));
}

/**
 * Gives the new file `to`, which we own and may write, the attributes and the ACL of `from`. Do it before the mode is
 * set. Errors name `shown`. The calls take microseconds, so async callers make them directly too.
 */
export function* copyXattrs(from: string, to: string, shown: string): Task<void> {
  const xattr = checkXattrs();
  const step = (source: string, target: string): Task<void> => immediately(() => copy(xattr, source, target, shown));
  yield* withPlainName(from, (source) => withPlainName(to, (target) => step(source, target)));
  if (host.platform === 'darwin') yield* copyMacosAcl(from, to, shown);
}

// The error codes by which a filesystem, a system or a sandbox says that it lacks an ability. One list for each.

/** The filesystem lacks the feature. */
export const UNSUPPORTED: readonly string[] = ['ENOSYS', 'ENOTSUP', 'EOPNOTSUPP', 'EINVAL'];

/** Node's permission model, and Deno's sandbox, whose errors the seam gives the same code. */
export const SANDBOXED: readonly string[] = ['ERR_ACCESS_DENIED'];

const REFUSED = ['EPERM', 'EACCES', ...UNSUPPORTED, ...SANDBOXED];

/**
 * `link`. EACCES is Android's answer, EISDIR Windows', EPROTO that of a VirtualBox share, and EXDEV comes between two
 * mounts. If the folder is simply closed to us, the fallback meets that error again.
 */
export const NO_HARD_LINKS: readonly string[] = [...REFUSED, 'EMLINK', 'EISDIR', 'EPROTO', 'EXDEV'];

/** `symlink`. VirtualBox shares answer EPROTO or EROFS, and SMB shares EIO. */
export const NO_SYMLINKS: readonly string[] = [...REFUSED, 'EISDIR', 'EPROTO', 'EROFS', 'EIO'];

/** `chmod` and `chown`: not ours to change, not a mapped id, or a filesystem without owners and modes (exFAT). */
export const NO_MODES: readonly string[] = REFUSED;

/** `utimes`: only a file's owner may choose its times, and some filesystems let no one. */
export const NO_TIMES: readonly string[] = REFUSED;

/** Some filesystems cannot sync a folder, and one that we may write to but not read cannot be opened. */
export const NO_FOLDER_SYNC: readonly string[] = [...REFUSED, 'EISDIR', 'EBADF'];

/** Nothing may be made or changed here. */
export const NOT_WRITABLE: readonly string[] = ['EACCES', 'EPERM', 'EROFS', ...SANDBOXED];

/** The disk, or this user's share of it, is full. */
export const NO_SPACE: readonly string[] = ['ENOSPC', 'EDQUOT'];

/** This process, or the whole system, has no file descriptor to spare just now. */
export const NO_DESCRIPTORS: readonly string[] = ['EMFILE', 'ENFILE'];

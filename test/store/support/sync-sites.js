// Tells which line of the store asks for each sync, so that a test can take that line out.
import { onTestFinished } from 'vitest';
import { calls } from '../../../lib/io/system.ts';

/** These sync on behalf of their caller. */
const HELPERS =
  /^(#?syncFolders?|syncFile|changeMode|append|#write|#fill|#stage|stageLike|copyFile|stageHashing|copyWhole|unpack)$/;

function framesNow() {
  const { prepareStackTrace, stackTraceLimit } = Error;
  Object.assign(Error, { prepareStackTrace: (_, frames) => frames, stackTraceLimit: 30 });
  const { stack } = new Error();
  Object.assign(Error, { prepareStackTrace, stackTraceLimit });
  return stack;
}

/** Such as `commit.ts #runWave syncFolders @120`. */
function siteNow() {
  let helper = 'directly';
  for (const frame of framesNow()) {
    const name = frame.getFunctionName();
    if (!name || !frame.getFileName()?.includes('/lib/store/')) continue;
    if (HELPERS.test(name) && !frame.getFileName().endsWith('/draft.ts')) helper = name;
    else return `${frame.getFileName().split('/').pop()} ${name} ${helper} @${frame.getLineNumber()}`;
  }
  return 'outside the store';
}

/** For the running test, `isTakenOut(site)` is asked at each sync of a Sync call. A task looks its call up as it makes it. */
export function watchSyncs(isTakenOut) {
  for (const name of ['fsync', 'fdatasync']) {
    const original = Object.getOwnPropertyDescriptor(calls, name);
    const get = () => (isTakenOut(siteNow()) ? { sync() {} } : original.value);
    Object.defineProperty(calls, name, { get, configurable: true });
    onTestFinished(() => void Object.defineProperty(calls, name, original));
  }
}

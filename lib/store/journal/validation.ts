// Whether what was read from a journal has the shape of a record. It gets no more trust than any other file's content.
import { sep } from 'node:path';
import type { JournalRecord } from './state.js';

export type Fields = Record<string, unknown>;

const isCount = (value: unknown): boolean => Number.isSafeInteger(value) && (value as number) >= 0;
const matches = (value: unknown, pattern: RegExp): boolean => typeof value === 'string' && pattern.test(value);
const isInteger = (value: unknown): boolean => matches(value, /^-?\d{1,30}$/);
export const isListOf = (value: unknown, test: (item: never) => boolean): boolean =>
  Array.isArray(value) && value.every((item) => item !== null && test(item as never));
const isMissingOr = (value: unknown, test: (item: never) => boolean): boolean =>
  value === undefined || (value !== null && test(value as never));

/** Whether this is a name in its normal form, which cannot leave the root by its text. */
function isName(value: unknown): boolean {
  return typeof value === 'string' && !/(^|\/)\.{0,2}(\/|$)|\0/.test(value) && (sep === '/' || !value.includes('\\'));
}

function isVersion({ size, mode, ino, ctimeNs, mtimeNs }: Fields): boolean {
  return isCount(size) && isCount(mode) && [ino, ctimeNs, mtimeNs].every(isInteger);
}

function isWritten({ size, from, sha256, mode }: Fields): boolean {
  return isCount(size) && isCount(from) && typeof sha256 === 'string' && isMissingOr(mode, isCount);
}

const isFingerprint = ({ spent, newestNs }: Fields): boolean => Number.isInteger(spent) && isInteger(newestNs);

const isType = (type: unknown): boolean => matches(type, /^(added|modified|removed|renamed)$/);

export function isStep(step: Fields): boolean {
  const isShown = isMissingOr(step.type, isType);
  if (!isName(step.path) || !isCount(step.n) || !isShown || !isMissingOr(step.origin, isName)) return false;
  switch (step.do) {
    case 'write':
      return (
        (step.mode === 'usual' || isMissingOr(step.mode, isCount)) &&
        isMissingOr(step.old, isVersion) &&
        isMissingOr(step.new, isWritten)
      );
    case 'append':
      return isCount(step.size) && typeof step.tail === 'string' && isMissingOr(step.new, isWritten);
    case 'move':
      return isName(step.from) && isInteger(step.ino);
    case 'remove':
      return isMissingOr(step.mode, isCount) && isMissingOr(step.fingerprint, isFingerprint);
    case 'symlink':
      return typeof step.target === 'string';
    case 'chmod':
      return isCount(step.old) && isCount(step.new);
    default:
      return step.do === 'mkdir' && isMissingOr(step.mode, isCount);
  }
}

export function isLocking(value: unknown): boolean {
  const { locks, protocol, staleAfter }: Fields = Object(value);
  return (
    isListOf(locks, (lock) => typeof lock === 'string' && isName((lock as string).replace(/\/$/, ''))) &&
    matches(protocol, /^(owner|heartbeat)$/) &&
    isMissingOr(staleAfter, Number.isFinite)
  );
}

export function isHeader({ id, name, time }: Fields): boolean {
  return matches(id, /^[0-9a-f]{16}$/) && (name === undefined || typeof name === 'string') && isCount(time);
}

export function isRemovals(value: unknown): boolean {
  return isListOf(value, (each: unknown[]) => typeof each[0] === 'string' && isInteger(each[1]) && isInteger(each[2]));
}

const isHome = ({ root, state, inode }: Fields): boolean =>
  [root, state, inode].every((text) => matches(text, /^[^\0]+$/));
const isWave = (value: unknown): boolean => isListOf(value, isStep);

const isScope = (names: unknown): boolean => isListOf(names, (name) => name === '' || isName(name));
const isChange = ({ path, type, from }: Fields): boolean => isName(path) && isType(type) && isMissingOr(from, isName);

function isProtection({ names, ignore }: Fields): boolean {
  return isScope(names) && isMissingOr(ignore, (list) => isListOf(list, (pattern) => typeof pattern === 'string'));
}

function isRestored({ digests, entries }: Fields): boolean {
  const isEntry = (each: unknown[]): boolean => isName(each[0]) && isFingerprint(Object(each[1]));
  return typeof digests === 'object' && digests !== null && isListOf(entries, isEntry);
}

export function isRecord(record: Fields): record is Fields & JournalRecord {
  if (!isMissingOr(record.removed, isRemovals) || !isMissingOr(record.locking, isLocking)) return false;
  if (!isMissingOr(record.home, isHome) || !isMissingOr(record.keep, isCount)) return false;
  if (!isMissingOr(record.listing, (name) => matches(name, /^[0-9a-f]{32}\.list$/))) return false;
  if (!isMissingOr(record.changes, (list) => isListOf(list, isChange))) return false;
  if (!isMissingOr(record.protection, isProtection) || !isMissingOr(record.restored, isRestored)) return false;
  switch (record.is) {
    case 'head':
      return (
        typeof record.epoch === 'string' &&
        [record.serial, record.rewritten, record.forgotten].every(isCount) &&
        record.removed !== undefined &&
        isListOf(record.changed, (each: unknown[]) => Array.isArray(each) && isCount(each[1]))
      );
    case 'kept':
      return isHeader(record) && isListOf(record.waves, isWave) && isMissingOr(record.at, isCount);
    case 'begin':
      return isHeader(record);
    case 'backup':
      return isWave(record.steps);
    case 'scope':
      return isProtection(record) && record.listing !== undefined;
    case 'done':
      return isListOf(record.waves, isWave) && isMissingOr(record.names, isScope);
    case 'plan':
      return isListOf(record.waves, isWave);
    case 'wave':
      return isCount(record.at);
    default:
      return record.is === 'commit' || record.is === 'end';
  }
}

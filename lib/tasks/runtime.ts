// What the library takes from the runtime, by ways that also work where globals are missing, faked or another realm's:
// under Jest, jsdom and fake timers, in Bun and Deno, and in a process that was started from a snapshot.

/** The real timers. A test's fake ones would leave a wait for a lock, or for a busy file, asleep for good. */
export const timers = (({ setTimeout, clearTimeout, setImmediate, clearImmediate }) => {
  return { setTimeout, clearTimeout, setImmediate, clearImmediate };
})(process.getBuiltinModule('node:timers'));

/** `instanceof` knows only the classes of our own realm. */
export function hasTag(value: unknown, tag: string): boolean {
  return Object.prototype.toString.call(value) === `[object ${tag}]`;
}

export function isBytes(value: unknown): value is Uint8Array {
  return ArrayBuffer.isView(value) && (value as Uint8Array)[Symbol.toStringTag] === 'Uint8Array';
}

export function isArrayBuffer(value: unknown): value is ArrayBuffer {
  return hasTag(value, 'ArrayBuffer') || hasTag(value, 'SharedArrayBuffer');
}

/** A `TextDecoder`, which jsdom leaves out of the globals. */
export function textDecoder(
  encoding: string,
  options?: { fatal?: boolean; ignoreBOM?: boolean },
): import('node:util').TextDecoder {
  return new (process.getBuiltinModule('node:util').TextDecoder)(encoding, options);
}

/**
 * A value that is made on first use, and again in each process that is started from a snapshot of this one. Such a
 * process may even have the same pid, in a container, but Node always gives it a new `execArgv`.
 */
export function perProcess<T>(make: () => T): () => T {
  let madeFor: unknown;
  let value: T;
  return () => {
    if (madeFor !== process.execArgv) {
      value = make();
      madeFor = process.execArgv;
    }
    return value;
  };
}

import { isAbsolute } from 'node:path';
import { ExactFsError, invalidArgument } from '../errors/errors.js';
import { absolute, isPathLike, type PathLike, toPath } from '../io/paths.js';
import { CachedValue, type CacheOptions, checkCacheOptions } from './cached-value.js';
import { currentLoad, type Load, type SourceFile } from './load.js';

/** A path relative to the instance's `root`, or a function that gives one or more from the instance. */
export type CachePath<This> = PathLike | ((self: This) => PathLike | readonly PathLike[]);

/** A getter's decorator, in the standard form and in that of `experimentalDecorators`. */
export interface FileCacheDecorator<This> {
  <Self extends This, T>(getter: (this: Self) => T, context: ClassGetterDecoratorContext<Self, T>): (this: Self) => T;
  <T>(prototype: object, name: string | symbol, descriptor: TypedPropertyDescriptor<T>): TypedPropertyDescriptor<T>;
}

interface Binding {
  readonly name: string | symbol;
  /** What the paths were worked out from. If any of it changes, so may they. */
  readonly inputs: readonly unknown[];
  readonly value: CachedValue<unknown>;
}

type Owner = { readonly root?: PathLike };
type Getter = (this: Owner) => unknown;

/** By instance, then by getter: one that overrides another keeps a value of its own. */
const bindings = new WeakMap<object, Map<Getter, Binding>>();
const owners = new WeakMap<Load, Owner>();

function resolveFor(owner: Owner, path: PathLike): string {
  const given = toPath(path);
  return absolute(
    given,
    isAbsolute(given) ? undefined : absolute(toPath(owner.root as PathLike, "the instance's root")),
  );
}

/** Not by `String`, which gives two names that are not UTF-8 the same text. */
function samePath(a: unknown, b: unknown): boolean {
  return typeof a === 'object' && isPathLike(a) && isPathLike(b) && toPath(a) === toPath(b);
}

function sameInputs(a: readonly unknown[], b: readonly unknown[]): boolean {
  return a.length === b.length && a.every((input, index) => input === b[index] || samePath(input, b[index]));
}

function cachedGetter(
  name: string | symbol,
  getter: Getter,
  paths: readonly CachePath<never>[],
  options: CacheOptions,
): Getter {
  const isFixed = paths.every((path) => typeof path !== 'function');
  function bind(owner: Owner, given: readonly PathLike[], inputs: readonly unknown[]): Binding {
    const run = (load: Load): unknown => {
      owners.set(load, owner);
      return getter.call(owner);
    };
    const binding = {
      name,
      inputs,
      value: new CachedValue(
        given.map((path) => resolveFor(owner, path)),
        run,
        options,
      ),
    };
    bindings.set(owner, (bindings.get(owner) ?? new Map()).set(getter, binding));
    return binding;
  }
  return function () {
    const given = (
      isFixed ? paths : paths.flatMap((path) => (typeof path === 'function' ? path(this as never) : path))
    ) as PathLike[];
    const { root } = this;
    const known = bindings.get(this)?.get(getter);
    if (isFixed && known !== undefined && known.inputs[0] === root && known.inputs[1] === '')
      return known.value.getSync();
    const inputs = [
      root,
      typeof root === 'string' && !isAbsolute(root) ? process.cwd() : '',
      ...(isFixed ? [] : given),
    ];
    const { value } = known && sameInputs(known.inputs, inputs) ? known : bind(this, given, inputs);
    return value.getSync();
  };
}

/**
 * Caches a getter's value for each instance, until the content of one of the files changes. An access never gives a
 * value older than a write that finished before it, whoever wrote. A getter that throws or rejects caches nothing.
 */
// biome-ignore lint/suspicious/noExplicitAny: a decorator factory cannot infer its class, and `(self) => self.dir` should compile
export function FileCache<This = any>(
  ...paths: [CachePath<This>, ...CachePath<This>[]] | [CachePath<This>, ...CachePath<This>[], CacheOptions]
): FileCacheDecorator<This> {
  const last = paths.at(-1);
  const hasOptions = typeof last === 'object' && last !== null && !isPathLike(last) && !Array.isArray(last);
  const options = checkCacheOptions('FileCache', hasOptions ? (last as CacheOptions) : undefined);
  const list = (hasOptions ? paths.slice(0, -1) : paths).flat() as CachePath<never>[];
  if (list.length === 0) throw invalidArgument('FileCache', 'given at least one path', undefined);
  for (const path of list) if (typeof path !== 'function') toPath(path);
  return ((target: Getter, context: ClassGetterDecoratorContext | string | symbol, descriptor?: PropertyDescriptor) => {
    if (typeof context === 'object' && context.kind === 'getter')
      return cachedGetter(context.name, target, list, options);
    if (typeof context !== 'object' && descriptor?.get)
      return { ...descriptor, get: cachedGetter(context, descriptor.get, list, options) };
    throw invalidArgument(
      'what @FileCache decorates',
      'a getter',
      String(typeof context === 'object' ? context.name : context),
    );
  }) as FileCacheDecorator<This>;
}

/**
 * Inside a cached getter: reads a file, relative to the instance's `root`, and makes the
 * value depend on it. Its `include` leads to further files.
 */
FileCache.include = (path: PathLike): SourceFile => {
  const load = currentLoad();
  const owner = load && owners.get(load);
  if (!load || !owner) {
    throw new ExactFsError(
      'EXACTFS_CLOSED',
      'FileCache.include works only inside a cached getter that has not finished',
    );
  }
  return load.file(resolveFor(owner, path));
};

/** For getters with `validate: 'manual'`: has the next access of `name`, or of each, check its files. */
FileCache.invalidate = (instance: object, name?: string | symbol): void => {
  for (const binding of bindings.get(instance)?.values() ?? []) {
    if (name === undefined || binding.name === name) binding.value.invalidate();
  }
};

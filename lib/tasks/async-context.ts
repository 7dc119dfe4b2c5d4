// Which piece of work the running code belongs to, also after an `await`, a timer or a callback.
//
// Before Node 24, an AsyncLocalStorage that is enabled makes every promise of the process several times slower. So this
// one is enabled only while such work runs. What remains afterwards is that V8 no longer takes one shortcut in `await`.
import type { AsyncLocalStorage } from 'node:async_hooks';

export class AsyncContext<Owner> {
  readonly #running = new Set<Owner>();
  #storage: AsyncLocalStorage<Owner> | undefined;

  /** A timer or a socket outlives the work that made it, and belongs to none from then on. */
  get current(): Owner | undefined {
    const owner = this.#running.size === 0 ? undefined : this.#storage?.getStore();
    return owner && this.#running.has(owner) ? owner : undefined;
  }

  /** `work`, and all that it starts, belongs to `owner` until {@link AsyncContext.leave}. */
  enter<T>(owner: Owner, work: () => T): T {
    this.#storage ??= new (process.getBuiltinModule('node:async_hooks').AsyncLocalStorage)();
    this.#running.add(owner);
    return this.#storage.run(owner, work);
  }

  leave(owner: Owner): void {
    if (this.#running.delete(owner) && this.#running.size === 0) this.#storage?.disable();
  }
}

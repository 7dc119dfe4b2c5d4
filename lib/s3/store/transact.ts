// The life of a transaction in a bucket: run the body on the present state, lay its draft over the newest one, and run
// it again only if that has changed what it saw.
import { editsOf } from '../../draft/edits.js';
import { baseReader } from '../../draft/tree-reader.js';
import { checkFunction, hasCode } from '../../errors/errors.js';
import { checkOptions } from '../../errors/options.js';
import type { TransactionOptions } from '../../store/transact.js';
import { attempt, immediately, type Outcome, runAsync, type Task } from '../../tasks/task.js';
import { begin, type Ending, report, runBody } from '../../transaction/lifecycle.js';
import { join, openScopes, type Scope, type TransactionBody } from '../../transaction/nesting.js';
import { checkDryRunJoins, TRANSACTION_OPTIONS } from '../../transaction/options.js';
import type { Transaction } from '../../transaction/transaction.js';
import { Conflict, rebase } from './changes/rebase.js';
import { type CommitLabel, newLabel, type PreparedCommit, prepareCommit, withCommit } from './changes/records.js';
import { Spooler } from './changes/spooler.js';
import { LostUpload, type UploadBatch } from './changes/uploads.js';
import { type HeadWriter, writing } from './changes/writer.js';
import { ManifestBase, refuseSync } from './manifest-base.js';
import type { FetchedHead, HeadObject } from './stored/head.js';
import type { StoreObjects } from './stored/objects.js';
import { StateReader } from './stored/state-reader.js';

/** An `S3Store`'s head, and its options. */
export interface S3StoreSettings {
  readonly heads: HeadObject;
  readonly history?: number;
  readonly timeout?: number;
  readonly join?: boolean;
}

/** One run of the body. */
interface BodyRun<T> {
  readonly scope: ReturnType<typeof begin>;
  readonly base: ManifestBase;
  readonly outcome: Outcome<T>;
}

const RELEASED = { ok: true, value: undefined } as const;

/** The store of each transaction. */
const stores = new WeakMap<Transaction, StoreObjects>();

/** The open transaction of this store, through the same client, that the caller is taken to be inside of. */
export function enclosingScope({ heads, join }: S3StoreSettings, mayJoin: boolean = join ?? true): Scope | undefined {
  const { objects } = heads;
  return (mayJoin ? openScopes() : []).find(({ tr }) => {
    const outer = stores.get(tr);
    return outer?.bucket.client === objects.bucket.client && outer.url() === objects.url();
  });
}

class Transacting<T> {
  readonly #label: CommitLabel;
  readonly #spooler: Spooler;
  readonly #url: string;

  constructor(
    private readonly settings: S3StoreSettings,
    private readonly writer: HeadWriter,
    private readonly outer: readonly Scope[],
    private readonly body: TransactionBody<T>,
    private readonly options: TransactionOptions,
  ) {
    this.#label = newLabel(options.name);
    this.#spooler = new Spooler(writer.uploads, options.dryRun === true);
    this.#url = settings.heads.objects.url();
  }

  /** Calls of one `S3Fs` commit in turn. A body that has lost once runs in its turn too, so only other hosts can beat it. */
  async run(start: FetchedHead): Promise<Ending<T>> {
    const { writer } = this;
    let run = await this.#runBody(start);
    let ending = await this.#end(run, (commit) => writer.contention().inQueue(commit));
    const contention = writer.contention();
    for (let losses = 0; !ending; losses++) {
      writer.noteLoss();
      run.scope.operations.ending = 'aborted';
      await runAsync(report(this.#url, { is: 'tried', tr: run.scope.tr, value: undefined }, RELEASED));
      ending = await contention.inQueue(async () => {
        if (losses > 0) await contention.pause(writer.jitter, writer.jitter);
        run = await this.#runBody(await writer.refresh());
        return this.#end(run, (commit) => commit());
      });
    }
    return ending;
  }

  #runBody(head: FetchedHead): Promise<BodyRun<T>> {
    const { heads, uploads } = this.writer;
    const { signal, dryRun = false } = this.options;
    const reader = new StateReader(heads, head, { signal, movesOn: true, onEntry: (entry) => uploads.learn(entry) });
    this.#spooler.beginRun(() => reader.outdate());
    const base = new ManifestBase(reader, (content, options) => this.#spooler.spool(content, options));
    const host = { checkAmbig: false, before: () => immediately(() => baseReader(base)), refuseSync };
    const { outer, body } = this;
    function* running(): Task<BodyRun<T>> {
      const scope = begin(base, host, { outer, isDryRun: dryRun, signal });
      stores.set(scope.tr, heads.objects);
      return { scope, base, outcome: yield* attempt(runBody(scope, body)) };
    }
    return runAsync(running());
  }

  /** Gives `undefined` if the body must run again. */
  async #end(run: BodyRun<T>, inTurn: (commit: () => Promise<void>) => Promise<void>): Promise<Ending<T> | undefined> {
    const { scope, base, outcome } = run;
    const { tr, operations, draft } = scope;
    if (base.reader.isOutdated) return undefined;
    try {
      if (!outcome.ok) throw outcome.error;
      this.options.signal?.throwIfAborted();
      if (scope.isDryRun) return { is: 'tried', tr, value: outcome.value };
      // A body that has changed nothing takes its place at the state that it read.
      if (editsOf(draft.overlay.top, '').edits.length > 0) await inTurn(() => this.#commit(run));
      else await this.#keepHistory(base.reader.head);
      operations.ending = 'committed';
      return { is: 'committed', tr, value: outcome.value };
    } catch (error) {
      // A commit that may be in place must not run again, and neither kind of callback is right for it.
      if (outcome.ok && (hasCode(error, 'EXACTFS_OUTCOME_UNKNOWN') || Object(error).committed)) throw error;
      if (error instanceof Conflict || error instanceof LostUpload || base.reader.isOutdated) return undefined;
      operations.ending = 'aborted';
      return { is: 'aborted', tr, error };
    }
  }

  async #commit({ scope, base }: BodyRun<T>): Promise<void> {
    const { heads, history } = this.settings;
    let ready: { commit: PreparedCommit | undefined; now: StateReader; batch: UploadBatch } | undefined;
    await this.writer.publish(async (head, batch) => {
      if (!ready?.batch.isSafeUnder(head) || !(await ready.now.holdsIn(head))) {
        const now = new StateReader(heads, head, { onEntry: (entry) => batch.reach(entry) });
        const delta = await rebase(scope.draft.overlay, base, now, batch);
        ready = { commit: await prepareCommit(this.#label, delta, batch, history), now, batch };
      }
      return ready.commit && withCommit(head, ready.commit, history);
    });
  }

  /** As on a disk, a transaction that changes nothing still sets the length of the history. */
  async #keepHistory({ serial, history }: FetchedHead): Promise<void> {
    const wanted = this.settings.history;
    if (serial === 0 || wanted === undefined || wanted === history.keep) return;
    await this.writer.publish(async (head) => withCommit(head, undefined, wanted));
  }
}

async function transacting<T>(
  settings: S3StoreSettings,
  outer: readonly Scope[],
  body: TransactionBody<T>,
  given: TransactionOptions | undefined,
): Promise<T> {
  checkFunction('the body of a transaction', body);
  const options = checkOptions('store.transaction', given, TRANSACTION_OPTIONS);
  const { signal, timeout = settings.timeout } = options;
  const { heads } = settings;
  if (!options.dryRun) await heads.checkServer(signal);
  const ending = await writing(heads, { signal, timeout }, (writer, head) =>
    new Transacting(settings, writer, outer, body, options).run(head),
  );
  return runAsync(report(heads.objects.url(), ending, RELEASED));
}

export function transact<T>(
  settings: S3StoreSettings,
  body: TransactionBody<T>,
  given?: TransactionOptions,
): Promise<T> {
  const scope = enclosingScope(settings, given?.join);
  if (!scope) return transacting(settings, openScopes(), body, given);
  const joining = join(scope, body, () => {
    const options = checkOptions('store.transaction', given, TRANSACTION_OPTIONS);
    checkDryRunJoins(scope, settings.heads.objects.url(), options);
    options.signal?.throwIfAborted();
  });
  return scope.operations.start([], joining, true);
}

// Protecting a scope while other code changes it, for `tr.external` and `tr.backup`.
//
// A hard link is no backup against a program that writes in place. So `open` stores the scope's content, and `close`
// scans again and records the difference as steps that are already done. Both go in this order:
//
// a. Scan, and put the content that is new into packs.
// b. BARRIER: the packs, the listing and the name of the sign of life. For `close`, also the program's files and
//    the backups.
// c. BARRIER: the `scope` or `done` record, which names the listing.
//
// While a scope is open, the listing that the journal names is the tree before, and has all of its content.
import { withParents } from '../../paths/names.js';
import { lookAt } from '../../paths/spelling.js';
import { together } from '../../tasks/concurrent.js';
import type { Task } from '../../tasks/task.js';
import { wavesOf } from '../apply/commit/plan.js';
import type { Workspace } from '../apply/workspace.js';
import { ContentStore } from '../content/content-store.js';
import { type Coverage, knowledgeOf } from '../content/coverage.js';
import type { Updates } from '../content/listing.js';
import { type ScanPlan, scanScope } from '../content/scan.js';
import type { Unrestored } from '../settings.js';
import { SignOfLife } from './life.js';
import { cannotUndo, recordChanges, recordForUndo } from './record.js';
import { Rescue } from './rescue.js';

export type Watching = Pick<ScanPlan, 'signal' | 'onProgress'>;

export class Guard {
  readonly #space: Workspace;
  readonly #life: SignOfLife;
  readonly #rescue: Rescue;
  #content: ContentStore | undefined;
  /** The scope that is open. */
  #coverage: Coverage | undefined;
  /** The names that have been protected, and the folders that they are in. */
  readonly #reached = new Set<string>();

  constructor(space: Workspace, id: string) {
    this.#space = space;
    this.#life = new SignOfLife(space, id);
    this.#rescue = new Rescue(space);
  }

  get wasUsed(): boolean {
    return this.#content !== undefined;
  }

  /** What the last scan found at one of `names`, or below. */
  knowledgeOf(names: readonly string[]): ReturnType<typeof knowledgeOf> {
    return knowledgeOf((this.#content as ContentStore).listing, names);
  }

  /** Afterwards other code may change what `coverage` covers. A scope that is open already stays so. */
  *open(coverage: Coverage, watching: Watching): Task<void> {
    const space = this.#space;
    const { journal, state } = space;
    const earlier = this.#coverage;
    if (earlier) yield* this.#surviveDeletion();
    yield* space.verifyLocks();
    yield* journal.prepare();
    this.#content ??= yield* ContentStore.open(space);
    const content = this.#content;
    const isNew = yield* content.prepare();
    const scan = (): Task<Updates> => content.scan(coverage, { ...watching, isAfter: false });
    let updates = yield* scan();
    if (earlier && this.#wouldHideChange(updates)) {
      yield* this.close(earlier.names);
      updates = yield* scan();
    }
    const [link] = yield* earlier
      ? together(content.write(updates))
      : together(content.write(updates, coverage.names), this.#life.start());
    // The journal's own name too may be new.
    yield* space.syncFolders(isNew || !earlier ? [state.content, state.path] : [state.content]);
    const { names, gitignore, ignore, isProgram } = coverage;
    const patterns = typeof ignore === 'function' || ignore === undefined ? undefined : [ignore].flat();
    const listing = link?.name ?? (content.listing.newest as string);
    yield* space.verifyLocks();
    yield* journal.append({ is: 'scope', names, gitignore, ignore: patterns, isProgram, listing });
    if (link) content.listing.add(link);
    this.#coverage = { ...coverage, names: [...(earlier?.names ?? []), ...names] };
    for (const name of names.flatMap(withParents)) this.#reached.add(name);
    yield* space.verifyLocks();
    yield* journal.announce();
    yield* this.#rescue.hold(content.listing);
  }

  /** Makes what has changed part of the transaction, and gives its names. Those `staying` go on being protected. */
  *close(staying: readonly string[], watching: Watching = {}): Task<ReadonlySet<string>> {
    const space = this.#space;
    const { journal, state } = space;
    const [coverage, content] = [this.#coverage, this.#content as ContentStore];
    if (!coverage) return new Set();
    yield* this.#surviveDeletion();
    const { listing } = content;
    const updates = yield* content.scan(coverage, { ...watching, isAfter: true });
    const [{ steps, lost }, link] = yield* together(
      recordChanges(space, { before: listing, updates }),
      content.write(updates, coverage.names),
    );
    if (lost.length > 0) throw cannotUndo(state.content, lost);
    yield* space.syncFolders(link || steps.length > 0 ? [state.content, state.path] : []);
    yield* space.verifyLocks();
    const names = staying.length > 0 ? staying : undefined;
    // A power cut must not open the scope again, or a recovery would take later edits for the program's.
    yield* journal.append({ is: 'done', waves: wavesOf(steps), listing: link?.name, names });
    const changed = [...updates].filter(([name, row]) => !row || row.content !== listing.get(name)?.content);
    if (link) listing.add(link);
    this.#coverage = names && { names };
    yield* names ? this.#rescue.hold(listing) : this.#release();
    return new Set([...changed.map(([name]) => name), ...steps.map(({ path }) => path)]);
  }

  /** Like `close`, for an abort. It keeps no new content, and gives what cannot be restored. */
  *closeForUndo(): Task<Unrestored[]> {
    const [coverage, content] = [this.#coverage, this.#content as ContentStore];
    if (!coverage) return [];
    yield* this.#surviveDeletion();
    const updates = yield* scanScope(this.#space, content.listing, coverage, { isAfter: true });
    const lost = yield* recordForUndo(this.#space, { before: content.listing, updates }, true);
    this.#coverage = undefined;
    yield* this.#release();
    return lost;
  }

  /** Once the transaction has ended, in whatever way. */
  *end(): Task<void> {
    yield* this.#release();
    if (!this.#space.journal.state.unfinished) yield* this.#content?.tidy() ?? [];
  }

  #release(): Task<void> {
    this.#life.stop();
    return this.#rescue.letGo();
  }

  /** Two scopes share the folders that they are in. What other code has done to those is not the second one's "before". */
  #wouldHideChange(updates: Updates): boolean {
    return [...updates].some(([name, now]) => {
      const old = this.#content?.listing.get(name);
      return this.#reached.has(name) && (old?.kind !== now?.kind || old?.mode !== now?.mode);
    });
  }

  *#surviveDeletion(): Task<void> {
    const [space, content] = [this.#space, this.#content as ContentStore];
    const isThere = yield* space.directly(lookAt(this.#life.path));
    if (isThere && !(yield* space.directly(space.journal.wasDeleted()))) return;
    yield* this.#rescue.restore();
    const [link] = yield* together(content.writeAnew(), this.#life.start());
    yield* this.#rescue.conclude(link.name);
    content.listing.add(link);
    yield* this.#rescue.letGo();
    yield* this.#rescue.hold(content.listing);
  }
}

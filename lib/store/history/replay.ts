// Making the steps of a kept commit in a draft, forwards or backwards. That is all there is to a redo and a revert, which
// commit the draft, and to a patch, which compares two.
import { modeOf } from '../../atomic/attributes.js';
import { digestSegments, digests, inMemory, type Segment, sliced } from '../../draft/content.js';
import type { Draft } from '../../draft/draft.js';
import { modeOfNode, segmentsOf, sizeOfNode } from '../../draft/nodes.js';
import type { DraftNode } from '../../draft/overlay.js';
import { ExactFsError, quote } from '../../errors/errors.js';
import { call, tolerate } from '../../io/call.js';
import { child } from '../../io/paths.js';
import { nameIn, withParents } from '../../paths/names.js';
import { lookAt } from '../../paths/spelling.js';
import type { Task } from '../../tasks/task.js';
import { compareWith } from '../apply/fingerprint.js';
import { unmasked } from '../apply/masking.js';
import { isMode } from '../apply/undo/examine.js';
import type { StorePaths } from '../apply/workspace.js';
import { fromFile } from '../disk-base.js';
import { damaged } from '../journal/lines.js';
import type { Committed } from '../journal/state.js';
import { namesOf, type Step, type StepOf } from '../journal/steps.js';
import { digestAt } from '../versions.js';
import { keptContentOf } from './new-content.js';

/** What a draft says when a name is not as a step needs it. */
const MISFITS = ['ENOENT', 'ENOTDIR', 'EEXIST', 'EISDIR', 'ENOTEMPTY', 'EINVAL', 'ELOOP', 'EXACTFS_OUTSIDE_ROOT'];
const NOTHING = Buffer.alloc(0);

/** A file as a step finds or leaves it. */
interface Expected {
  readonly size: number;
  readonly sha256?: string;
  readonly mode?: number;
}

export class Replay {
  /** The names that were not as a step needed them. */
  readonly conflicts: Set<string> = new Set();
  /** What each step wrote, where going backwards has come upon it. */
  readonly #met = new Map<Step, { readonly content: readonly Segment[]; readonly mode?: number }>();
  /** The folders that a step was to make, and that others have made and filled already. */
  readonly #shared: string[] = [];
  readonly #paths: StorePaths;
  readonly #draft: Draft;
  readonly #isForced: boolean;

  /** If it `isForced`, whatever is in a step's way goes. */
  constructor(paths: StorePaths, draft: Draft, isForced: boolean) {
    this.#paths = paths;
    this.#draft = draft;
    this.#isForced = isForced;
  }

  *backward(commit: Committed, steps: readonly Step[] = commit.waves.flat()): Task<void> {
    for (const step of steps.toReversed()) yield* this.#noting(step, this.#undo(commit, step));
  }

  /** `oldDigests` are, by step, the hashes of old files that the steps themselves lack. */
  *forward(commit: Committed, oldDigests: Readonly<Record<number, string>> = {}): Task<void> {
    const keptFor = keptContentOf(this.#paths, commit);
    for (const step of commit.waves.flat())
      yield* this.#noting(step, this.#redo(commit, step, keptFor(step), oldDigests[step.n]));
  }

  *#noting(step: Step, task: Task<boolean>): Task<void> {
    if (yield* tolerate(MISFITS, task)) return;
    const isTaken = step.do === 'move' && (yield* tolerate(MISFITS, this.#at(step.from)));
    const isThere = step.do === 'move' && (yield* tolerate(MISFITS, this.#at(step.path)));
    for (const name of isTaken && isThere ? namesOf(step) : [step.path]) this.conflicts.add(name);
  }

  /** Both give whether the step fits. */
  *#undo({ id }: Committed, step: Step): Task<boolean> {
    const [draft, { path }] = [this.#draft, step];
    const node = yield* this.#at(path);
    const backup = this.#paths.state.backup(id, step.n);
    switch (step.do) {
      case 'write': {
        const isAsLeft = yield* this.#is(node, step.new);
        if (isAsLeft && node)
          this.#met.set(step, {
            content: [...segmentsOf(draft.base, node)],
            mode: yield* modeOfNode(draft.base, node),
          });
        const old = step.old && (yield* this.#oldContent(step, backup));
        const wasAs = old && step.old && { ...step.old, sha256: digests.get(old) };
        if (!isAsLeft && !this.#isForced) return yield* this.#is(node, wasAs);
        return yield* this.#put(path, old && [old], step.old?.mode);
      }
      case 'append': {
        const log = node?.kind === 'file' ? segmentsOf(draft.base, node) : [];
        const { from = 0, size = 0, sha256 } = step.new ?? {};
        const isWhole = (yield* digestSegments(sliced(log, from, size))) === sha256;
        if (isWhole) this.#met.set(step, { content: sliced(log, step.size, size) });
        if (!node || sizeOfNode(node) < step.size) return false;
        if (!(isWhole && sizeOfNode(node) === size) && !this.#isForced) return sizeOfNode(node) === step.size;
        yield* draft.truncate(path, step.size, {});
        return true;
      }
      case 'move':
        return yield* this.#move(path, step.from);
      case 'remove': {
        const stats = yield* lookAt(backup);
        const state =
          stats &&
          step.fingerprint &&
          (yield* compareWith(this.#paths, id, { path: backup, stats }, step.fingerprint, true));
        if (!stats || (state ?? 'same') !== 'same') throw this.#lost(step);
        return (yield* this.#makeWay(path)) && (yield* this.#graft(id, backup, path, step.mode));
      }
      case 'mkdir':
        // A folder that has been put to another use stays.
        if (node?.kind === 'folder' && (this.#isForced || (yield* draft.list(path)).length === 0))
          yield* draft.remove(path, true, {});
        return true;
      case 'symlink':
        return node && node.target === step.target ? yield* this.#put(path, undefined) : yield* this.#makeWay(path);
      default:
        return yield* this.#chmod(step, node, step.new, step.old);
    }
  }

  *#redo({ id }: Committed, step: Step, kept: readonly Segment[], oldDigest: string | undefined): Task<boolean> {
    const [draft, { path }] = [this.#draft, step];
    const node = yield* this.#at(path);
    switch (step.do) {
      case 'write': {
        const wasAs = step.old && { size: step.old.size, sha256: step.old.sha256 ?? oldDigest };
        if (!this.#isForced && !(yield* this.#is(node, wasAs))) return yield* this.#is(node, step.new);
        // Format 1 has a step for each file that was given to `backup`, changed or not.
        if (node && step.new && (yield* this.#is(node, { ...step.new, mode: undefined })))
          this.#met.set(step, { ...this.#met.get(step), content: [...segmentsOf(draft.base, node)] });
        const content = step.new && (yield* this.#newContent(step, kept, []));
        // Before format 3, only the file itself tells of a mode that it was given.
        const told = step.new?.mode ?? step.mode ?? (yield* lookAt(this.#paths.state.displaced(id, step.n)));
        const mode = typeof told === 'object' ? modeOf(told) : (told ?? this.#met.get(step)?.mode);
        if (mode === 'usual') yield* this.#put(path, undefined);
        return yield* this.#put(path, content, mode === 'usual' ? undefined : mode);
      }
      case 'append': {
        if (node?.kind !== 'file' || sizeOfNode(node) !== step.size) return false;
        const tail = sliced(segmentsOf(draft.base, node), step.new?.from ?? 0);
        if ((yield* digestSegments(tail)) !== step.tail) return false;
        const added = yield* this.#newContent(step, kept, tail);
        yield* draft.write(path, NOTHING, {}, true);
        for (const segment of added) draft.files.append(node, segment);
        return true;
      }
      case 'move':
        return !this.#holdsShared(step.from) && (yield* this.#move(step.from, path));
      case 'remove':
        return !this.#holdsShared(path) && (yield* this.#put(path, undefined));
      case 'mkdir':
        if (node?.kind !== 'folder' && !(yield* this.#makeWay(path))) return false;
        if (node?.kind === 'folder' && (yield* draft.list(path)).length > 0) this.#shared.push(path);
        yield* draft.mkdir(path, { mode: step.mode });
        return true;
      case 'symlink':
        if (node?.target === step.target) return true;
        if (!(yield* this.#makeWay(path))) return false;
        yield* draft.symlink(step.target, path);
        return true;
      default:
        return yield* this.#chmod(step, node, step.old, step.new);
    }
  }

  #holdsShared(name: string): boolean {
    return !this.#isForced && this.#shared.some((folder) => withParents(folder).includes(name));
  }

  /** What has this very name. A symlink in the place of a folder does not lead there. */
  *#at(name: string): Task<DraftNode | undefined> {
    for (const folder of withParents(name).slice(1).reverse()) {
      const { node } = (yield* this.#draft.look(folder, false)).end;
      if (!node) return undefined;
      if (node.kind === 'folder') continue;
      if (!this.#isForced) throw Object.assign(new Error('not a folder'), { code: 'ENOTDIR' });
      yield* this.#draft.remove(folder, true, {});
      return undefined;
    }
    return (yield* this.#draft.look(name, false)).end.node;
  }

  /** It counts as read, so the commit notices an edit that comes later. */
  *#is(node: DraftNode | undefined, expected: Expected | undefined): Task<boolean> {
    if (!node || !expected) return !node && !expected;
    if (node.kind !== 'file' || sizeOfNode(node) !== expected.size) return false;
    const digest = yield* digestSegments(segmentsOf(this.#draft.base, node));
    if (!node.content) node.seenDigest ??= digest;
    const mode = yield* modeOfNode(this.#draft.base, node);
    return digest === expected.sha256 && (this.#isForced || isMode({ mode }, expected.mode ?? mode));
  }

  /** Gives whether the name is free. */
  *#makeWay(name: string): Task<boolean> {
    return !(yield* this.#at(name)) || (this.#isForced && (yield* this.#put(name, undefined)));
  }

  /** Gives `name` this content, or without any removes it. */
  *#put(name: string, content: readonly Segment[] | undefined, mode?: number): Task<true> {
    const draft = this.#draft;
    if (!content || (yield* this.#at(name))?.kind !== 'file') yield* draft.remove(name, true, {});
    if (!content) return true;
    yield* draft.write(name, NOTHING, { mode }, false);
    const node = (yield* this.#at(name)) as DraftNode;
    const [first = inMemory(NOTHING), ...rest] = content;
    draft.files.replace(node, first);
    for (const segment of rest) draft.files.append(node, segment);
    if (!this.#isForced) yield* draft.files.compare(node);
    return true;
  }

  *#move(from: string, to: string): Task<boolean> {
    const node = yield* this.#at(from);
    // Where case is folded, both names may be the one entry's.
    if (!node || ((yield* this.#at(to)) !== node && !(yield* this.#makeWay(to)))) return false;
    yield* this.#draft.rename(from, to, {});
    return true;
  }

  *#chmod(step: Step, node: DraftNode | undefined, from: number, to: number): Task<boolean> {
    if (!node || node.kind === 'symlink') return !step.type;
    const mode = yield* modeOfNode(this.#draft.base, node);
    if (step.type && !this.#isForced && !isMode({ mode }, from)) return isMode({ mode }, to);
    yield* this.#draft.chmod(step.path, to);
    return true;
  }

  /** Puts a removed entry back, from its backup. */
  *#graft(id: string, path: string, name: string, ownMode?: number): Task<true> {
    const stats = yield* call('lstatExact', path);
    const mode = ownMode ?? (stats && modeOf(stats));
    if (stats?.isFile()) yield* this.#put(name, [fromFile(name, path, stats.size)], mode);
    else if (stats?.isSymbolicLink()) yield* this.#draft.symlink(yield* call('readlink', path), name);
    else if (stats?.isDirectory()) {
      yield* this.#draft.mkdir(name, { mode });
      for (const last of yield* call('readdir', path))
        yield* this.#graft(id, child(path, last), nameIn(name, unmasked(last, id)));
    }
    return true;
  }

  *#oldContent(step: StepOf<'write'>, backup: string): Task<Segment> {
    const { size = 0, sha256 } = step.old ?? {};
    const digest = Number((yield* lookAt(backup))?.size) === size ? yield* digestAt(backup, size) : undefined;
    if (digest === undefined || digest !== (sha256 ?? digest)) throw this.#lost(step);
    const segment = fromFile(step.path, backup, size);
    digests.set(segment, digest);
    return segment;
  }

  /** `tail` is what the step's hash covers before the bytes that it wrote. */
  *#newContent(step: StepOf<'write' | 'append'>, kept: readonly Segment[], tail: Segment[]): Task<readonly Segment[]> {
    const met = this.#met.get(step)?.content;
    if (met || step.new?.size === 0) return met ?? [];
    for (const segment of kept) {
      const digest = yield* tolerate(['EXACTFS_CHANGED', 'EACCES', 'EISDIR'], digestSegments([...tail, segment]));
      if (digest === step.new?.sha256) return [segment];
    }
    const message = `what this commit wrote to ${quote(step.path)} is no longer anywhere: the file has been changed since, and no copy of it has been kept`;
    throw new ExactFsError('EXACTFS_CHANGED', message, { paths: [step.path] });
  }

  #lost({ path }: Step): Error {
    return damaged(this.#paths.state.journal, `the backup of ${quote(path)} is missing or has been altered`, [path]);
  }
}

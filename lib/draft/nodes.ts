// What a node of a draft holds, where part of the answer is in the base.
import { modeOf } from '../atomic/attributes.js';
import { clock } from '../io/system.js';
import type { Task } from '../tasks/task.js';
import type { Base } from './base.js';
import { type Segment, sizeOf } from './content.js';
import type { DraftNode } from './overlay.js';

/** Whether a file starts with all the bytes that the base has for it. */
export function keepsAll({ origin, content, isAppend }: DraftNode): boolean {
  return origin !== undefined && (!content || !!isAppend);
}

export function segmentsOf(base: Base, node: DraftNode): Segment[] {
  const { origin, stats, content = [] } = node;
  return keepsAll(node) ? [base.segment(origin as string, Number(stats?.size)), ...content] : content;
}

export function sizeOfNode(node: DraftNode): number {
  return (keepsAll(node) ? Number(node.stats?.size) : 0) + sizeOf(node.content ?? []);
}

/** For a file whose content has changed, or a folder whose names have. */
export function markChanged(node: DraftNode | undefined): void {
  if (node) Object.assign(node, { change: { time: clock.wall() }, sameAs: undefined });
}

export function* modeOfNode(base: Base, { mode, stats, kind, origin }: DraftNode): Task<number> {
  if (mode !== undefined) return mode;
  const known = origin === '' ? (yield* base.lookUp('', true))?.stats : stats;
  if (known) return modeOf(known);
  if (kind === 'file' && base.newFileMode) return yield* base.newFileMode();
  return kind === 'symlink' ? 0o777 : (yield* base.newFolderMode()) & (kind === 'folder' ? 0o7777 : 0o666);
}

// The queue between threads and processes: a numbered ticket for each waiter, in the lock's side folder.
//
// Tickets only say who should try next. The lock alone keeps holders apart, so whatever goes wrong here costs no more
// than a turn. A waiter that lets its turn pass is asked, by a rename of its ticket, and dropped if it does not rename
// it back. If it wakes later, it takes its old number again.
import { call } from '../../io/call.js';
import { close, open, removeFile } from '../../io/files.js';
import { hasEnded } from '../../io/identity.js';
import { child } from '../../io/paths.js';
import { clock } from '../../io/system.js';
import { tempOwner, tempPathBeside } from '../../io/temp-names.js';
import { atExit } from '../../process/exit.js';
import { attempt, type Task } from '../../tasks/task.js';
import { idOf } from '../owner/witness.js';
import { makeSideFolder, removeSideFolder, sideFolderOf } from '../side-files.js';

const TICKET = /^(\d{1,15})\.([rw])\.([0-9a-z-]+)(\.asked-\w*)?$/;
/** A waiter sleeps for at most 25 ms. Behind readers it has no reason to look at the queue as often. */
const TIME_TO_ANSWER = { free: 60, shared: 400 };

export interface Ticket {
  /** Its file's name. While it is asked, that has a suffix which tells this asking from any other. */
  readonly entry: string;
  readonly name: string;
  readonly number: number;
  readonly isReader: boolean;
  readonly isAsked: boolean;
  readonly id: string;
}

function parse(entry: string): Ticket[] {
  const [, digits, kind, id, asked] = TICKET.exec(entry) ?? [];
  return id
    ? [{ entry, name: `${digits}.${kind}.${id}`, number: Number(digits), isReader: kind === 'r', isAsked: !!asked, id }]
    : [];
}

function isDead({ id }: Ticket): boolean {
  const owner = tempOwner(`..${id}.exactfs-tmp`);
  return owner !== undefined && hasEnded(owner);
}

/** A waiter drops only the dead tickets that are in its way. This is for the rest. */
export function* removeDeadTickets(folder: string): Task<void> {
  const tickets = (yield* call('readdir', folder)).flatMap(parse);
  for (const { entry } of tickets.filter(isDead)) yield* removeFile(child(folder, entry));
}

/** The tickets of this thread's async callers, which cannot move while a sync caller waits. */
const ownTickets = new Set<string>();

/** One caller's place in the queue of one lock. */
export class Waiter {
  /** Whether the side folder has been seen, and so may need removing. */
  sawQueue = false;
  readonly #folder: string;
  readonly #isReader: boolean;
  #own: { readonly name: string; readonly number: number } | undefined;
  #cancelAtExit: (() => void) | undefined;
  /** By ticket: its latest asking, and when we first saw that. */
  #asked: Map<string, { readonly entry: string; readonly since: number }> | undefined;
  /** Tickets that we could not remove, or that only a cache still lists. */
  #ignored: Set<string> | undefined;

  constructor(path: string, isReader: boolean) {
    this.#folder = sideFolderOf(path);
    this.#isReader = isReader;
  }

  get hasTicket(): boolean {
    return this.#own !== undefined;
  }

  *#list(): Task<Ticket[]> {
    if (!this.#own) {
      const found = yield* attempt(call('lstat', this.#folder));
      if (!found.ok || !found.value?.isDirectory()) return [];
    }
    this.sawQueue = true;
    const names = yield* attempt(call('readdir', this.#folder));
    return names.ok ? names.value.flatMap(parse) : [];
  }

  /** The tickets that go before this caller. With `join` it takes a ticket too, or puts its own back. */
  *ahead(join: boolean): Task<Ticket[]> {
    const tickets = yield* this.#list();
    if (join) yield* attempt(this.#join(tickets));
    const own = this.#own;
    return tickets.filter(
      ({ name, number, isReader }) =>
        (!own || number < own.number || (number === own.number && name < own.name)) &&
        !(isReader && this.#isReader) &&
        !ownTickets.has(name) &&
        !this.#ignored?.has(name),
    );
  }

  *#join(tickets: readonly Ticket[]): Task<void> {
    if (!this.#own) {
      const number = tickets.reduce((highest, each) => Math.max(highest, each.number), 0) + 1;
      this.#own = { number, name: `${number}.${this.#isReader ? 'r' : 'w'}.${idOf(tempPathBeside(this.#folder))}` };
      ownTickets.add(this.#own.name);
      this.#cancelAtExit = atExit(() => this.leave(true));
      this.sawQueue = true;
    }
    const { name } = this.#own;
    const path = child(this.#folder, name);
    const found = tickets.find((each) => each.name === name);
    if (found?.isAsked) yield* call('rename', child(this.#folder, found.entry), path);
    if (found) return;
    if (tickets.length === 0) yield* makeSideFolder(this.#folder);
    yield* close(yield* open(path, 'wx'));
  }

  /** Drops those of `tickets` whose waiters are known to be dead. Gives the rest. */
  *dropDead(tickets: readonly Ticket[]): Task<Ticket[]> {
    const left = [];
    for (const ticket of tickets) {
      if (isDead(ticket)) yield* this.#drop(ticket);
      else left.push(ticket);
    }
    return left;
  }

  /** For when the lock could be had, but those with `tickets` are not taking it. */
  *evictIdle(tickets: readonly Ticket[], lock: 'free' | 'shared'): Task<void> {
    const now = clock.monotonic();
    this.#asked ??= new Map();
    for (const ticket of yield* this.dropDead(tickets)) {
      const asked = `${ticket.name}.asked-${Math.random().toString(36).slice(2)}`;
      const asking = call('rename', child(this.#folder, ticket.entry), child(this.#folder, asked));
      const entry = !ticket.isAsked && (yield* attempt(asking)).ok ? asked : ticket.entry;
      const before = this.#asked.get(ticket.name);
      const since = before?.entry === entry ? before.since : now;
      this.#asked.set(ticket.name, { entry, since });
      if (now - since > TIME_TO_ANSWER[lock]) yield* this.#drop(ticket);
    }
  }

  *#drop({ name, entry }: Ticket): Task<void> {
    if ((yield* attempt(call('unlink', child(this.#folder, entry)))).ok) return;
    this.#ignored ??= new Set();
    this.#ignored.add(name);
  }

  /** A caller that has the lock leaves the folder until its release, so that a busy queue keeps one folder. */
  *leave(withFolder: boolean): Task<void> {
    if (this.#own) {
      const { name } = this.#own;
      ownTickets.delete(name);
      this.#own = undefined;
      this.#cancelAtExit?.();
      const isGone = (yield* attempt(call('unlink', child(this.#folder, name)))).ok;
      for (const ticket of isGone ? [] : yield* this.#list()) if (ticket.name === name) yield* this.#drop(ticket);
    }
    if (withFolder && this.sawQueue) yield* removeSideFolder(this.#folder);
  }
}

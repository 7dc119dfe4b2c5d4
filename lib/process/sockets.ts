// Listening at a Unix socket, and asking whether anyone does. A thread and its helper share this.
import type { Server } from 'node:net';

/** `undefined` if it cannot be told. */
export type IsAlive = boolean | undefined;

/** How a thread or a child answers. As exit codes too, since Node uses none of them itself. */
export const ANSWERS = { alive: 21, dead: 22, unknown: 23 } as const;

export function listenAt(path: string): Server | undefined {
  const server = process.getBuiltinModule('node:net').createServer((socket) => socket.destroy());
  server.on('error', () => {}).unref();
  return server.listen({ path, exclusive: true, writableAll: true }).listening ? server : undefined;
}

export function knockAt(path: string, answer: (isAlive: IsAlive) => void): void {
  const socket = process.getBuiltinModule('node:net').connect({ path }, () => {
    socket.destroy();
    answer(true);
  });
  // EAGAIN: its queue is full.
  socket.once('error', ({ code }: NodeJS.ErrnoException) =>
    answer(code === 'EAGAIN' || (code === 'ECONNREFUSED' ? false : undefined)),
  );
}

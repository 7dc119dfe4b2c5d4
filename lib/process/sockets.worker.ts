// Does for the sync callers of signs-of-life.ts what takes an event loop.
import type { Server } from 'node:net';
import { ANSWERS, type IsAlive, knockAt, listenAt } from './sockets.js';

const servers = new Map<string, Server | undefined>();

function serve([verb, path, reply]: ['connect' | 'listen' | 'close', string, Int32Array]): void {
  const answer = (isAlive: IsAlive): void => {
    Atomics.store(reply, 0, ANSWERS[isAlive ? 'alive' : isAlive === false ? 'dead' : 'unknown']);
    Atomics.notify(reply, 0);
  };
  if (verb === 'connect') knockAt(path, answer);
  else if (verb === 'listen') answer(servers.set(path, listenAt(path)).get(path) && true);
  else {
    servers.get(path)?.close();
    servers.delete(path);
  }
}

process.getBuiltinModule('node:worker_threads').parentPort?.on('message', serve);

// Other processes. The runner starts them on request, because a sandboxed runtime may not.
import { join } from 'node:path';
import { create, receiver, sender } from './messages.js';

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** An emulated machine would spend much of its time on polling at this pace, so there it is set lower. */
export const polling = { pause: 5 };

/** Waits until `check` gives something truthy, and returns that. The runner ends a case that waits for too long. */
export async function until(check) {
  for (;;) {
    const found = await check();
    if (found) return found;
    await sleep(polling.pause);
  }
}

let requests = 0;

/** Asks the runner for a process, and gives a handle on it. */
export function startRemote({ mailbox, id: own, send }, request) {
  const id = `${own}-${++requests}`;
  const path = join(mailbox, id);
  create(path);
  create(`${path}.asked`);
  send({ ...request, id });

  const receive = receiver(path);
  const messages = [];
  const find = (type, word) => {
    messages.push(...receive());
    return messages.find((message) => message.type === type && message.word === word);
  };
  const ended = () => until(() => find('exit'));
  const failure = (what) =>
    new Error(`the other process ${what}: ${find('error')?.text ?? JSON.stringify(find('exit'))}`);

  async function heard(word) {
    await until(() => find('said', word) ?? find('exit'));
    if (!find('said', word)) throw failure(`ended before it said "${word}"`);
    return find('said', word).value;
  }
  let post;

  return {
    ended,
    heard,
    hasSaid: (word) => find('said', word) !== undefined,
    /** For a process that was started without a task: runs one in it, and gives the result. */
    ask(task) {
      const word = `answer ${++requests}`;
      post ??= sender(`${path}.asked`);
      post({ task, word });
      return heard(word);
    },
    async result() {
      await ended();
      if (!find('result')) throw failure('failed');
      return find('result').value;
    },
    kill(signal = 'SIGKILL') {
      send({ type: 'kill', id, signal });
      return ended();
    },
  };
}

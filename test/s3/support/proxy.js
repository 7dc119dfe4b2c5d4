// An HTTP proxy on loopback between the SDK and the test's own server, which spoils the requests that a test picks.
import { once } from 'node:events';
import http from 'node:http';
import { buffer } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';

const errorPage = (code) => `<?xml version="1.0"?>\n<Error><Code>${code}</Code><Message>Injected</Message></Error>\n`;
const XML = { 'content-type': 'application/xml' };

function reply(response, { status, headers, body }) {
  response.writeHead(status, headers).end(body);
}

/** Sends the headers and half of the body, and then calls `then`. */
function replyHalf(response, { status, headers, body }, then) {
  if (body.length === 0) return then();
  response.writeHead(status, { ...headers, 'content-length': body.length });
  response.write(body.subarray(0, body.length >> 1), then);
}

const answering = (status, body) => (_forward, response) => reply(response, { status, headers: XML, body });
const afterLanding = (fault) => async (forward, response) => fault(forward, response, await forward());

/** Each takes `forward()`, which makes the request and gives its answer, and the client's `response`. */
export const faults = {
  'cut before': (_forward, response) => response.destroy(),
  'cut after': afterLanding((_forward, response) => response.destroy()),
  'cut in the body': afterLanding((_, response, answer) => replyHalf(response, answer, () => response.destroy())),
  'stalled before': () => {},
  'stalled after': afterLanding((_, response, answer) => replyHalf(response, answer, () => {})),
  500: answering(500, errorPage('InternalError')),
  '500 after': afterLanding(answering(500, errorPage('InternalError'))),
  503: answering(503, errorPage('SlowDown')),
  '200 with an error': answering(200, errorPage('InternalError')),
  '200 with a web page': answering(200, '<html><body>Please sign in</body></html>'),
  '200 with nothing': answering(200, ''),
  '200 with half the body': afterLanding((_, response, { status, headers, body }) => {
    // A range has no checksum of its own, and an answer to HEAD no body.
    if (status !== 200 || body.length === 0) return reply(response, { status, headers, body });
    const half = body.subarray(0, body.length >> 1);
    reply(response, { status, headers: { ...headers, 'content-length': half.length }, body: half });
  }),
};

export const sweptFaults = Object.keys(faults);

/** Gives `{ endpoint, spoil }`. Set `spoil(request)` to give a fault for a request, or nothing to let it pass. */
export async function startProxy(target) {
  const agent = new http.Agent({ keepAlive: true });
  const { hostname, port } = new URL(target);
  const proxy = { spoil: () => undefined };
  async function handle(incoming, response) {
    const { method, url, headers } = incoming;
    const request = { method, url, headers, body: await buffer(incoming) };
    async function forward() {
      const outgoing = http.request({ hostname, port, method, path: url, headers, agent }).end(request.body);
      const [answer] = await once(outgoing, 'response');
      // MinIO hangs up after a refusal, which would cut some later request.
      if (answer.statusCode >= 400) outgoing.shouldKeepAlive = false;
      const { 'transfer-encoding': _, ...rest } = answer.headers;
      return { status: answer.statusCode, headers: rest, body: await buffer(answer) };
    }
    await (proxy.spoil(request) ?? passing)(forward, response);
  }
  const server = http.createServer((incoming, response) => handle(incoming, response).catch(() => response.destroy()));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close().closeAllConnections();
    agent.destroy();
  });
  return Object.assign(proxy, { endpoint: `http://127.0.0.1:${server.address().port}` });
}

export const passing = afterLanding((_forward, response, answer) => reply(response, answer));

/** A `spoil` that gives `fault` to the first request for which `isIt` holds. */
export function firstOnly(isIt, fault) {
  let isDone = false;
  return (request) => {
    if (isDone || !isIt(request)) return undefined;
    isDone = true;
    return fault;
  };
}

/** A fault that cuts the client off and keeps the request back. `land()` lets it reach the server. */
export function delayed() {
  const fault = (forward, response) => {
    fault.land = forward;
    response.destroy();
  };
  return fault;
}

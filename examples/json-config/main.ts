// Shows, changes or follows a settings file that people and other processes may edit at the same time.
// Usage: node build/examples/json-config/main.js FILE [KEY VALUE | --watch]
import { configFile } from 'exactfs/config';
import { z } from 'zod';

const schema = z.looseObject({
  port: z.int().min(1).max(65_535),
  logLevel: z.enum(['debug', 'info', 'error']),
});

/** `81`, `true` and `["a"]` are JSON. Anything else is text. */
function parseArgument(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

/** JSON leaves some characters as they are that a terminal would act on. */
function show(value: object): void {
  console.log(JSON.stringify(value).replace(/\p{Cc}/gu, (control) => `\\u00${control.charCodeAt(0).toString(16)}`));
}

function complain(error: Error): void {
  console.error(`error: ${error.message}`);
  process.exitCode = 1;
}

async function main([path, key, value, ...rest]: string[]): Promise<void> {
  if (!path || rest.length > 0 || (key !== undefined && (key === '--watch') !== (value === undefined))) {
    throw new Error('give a FILE, and if you like KEY VALUE or --watch');
  }
  const settings = configFile(path, { schema, defaults: { port: 8080, logLevel: 'info' } });
  if (key === undefined) show(await settings.get());
  else if (value === undefined) settings.watch(show, { onError: complain });
  else show(await settings.set(key, parseArgument(value)));
}

await main(process.argv.slice(2)).catch(complain);

// Checked by schema.test.js against the built declarations, and never run.
import { type CachedFile, cachedFile, FileStore } from 'exactfs';
import { type ConfigFile, configFile } from 'exactfs/config';
import type { S3Store } from 'exactfs/s3';
import * as v from 'valibot';
import YAML from 'yaml';
import { z } from 'zod';

type Equal<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function typeOf<Actual>(value: Actual): { is<Wanted>(proof: Equal<Actual, Wanted>): void };

const zod = z.object({
  mode: z.enum(['a', 'b']),
  port: z.number().default(80),
  count: z.coerce.number().default(0),
  proxy: z.string().nullable().optional(),
  since: z.string().transform((text) => new Date(text)),
  log: z.object({ level: z.string().default('info') }).prefault({}),
  jobs: z.array(z.object({ at: z.string().transform(Number), tries: z.number().default(1) })).default([]),
});
const withZod = configFile('f', { schema: zod, defaults: { mode: 'a', log: {} }, mode: 0o600 });
typeOf(withZod.getSync().since).is<Date>(true);
typeOf((await withZod.get()).jobs).is<readonly { readonly at: number; readonly tries: number }[]>(true);
withZod.watch((value) => typeOf(value.mode).is<'a' | 'b'>(true));
await withZod.update((draft) => {
  typeOf(draft.since).is<string>(true);
  typeOf(draft.port).is<number>(true);
  typeOf(draft.count).is<number>(true);
  typeOf(draft.proxy).is<string | null | undefined>(true);
  typeOf(draft.log.level).is<string>(true);
  draft.jobs.push({ at: '1', tries: 2 });
  delete draft.proxy;
  // @ts-expect-error: no such mode
  draft.mode = 'c';
  // @ts-expect-error: no such key
  draft.prot = 1;
});
// @ts-expect-error: a default must fit the schema
configFile('f', { schema: zod, defaults: { port: '80' } });
// @ts-expect-error: the value is frozen
withZod.getSync().log.level = 'debug';
// @ts-expect-error: a Sync call cannot wait
withZod.updateSync(async () => {});
withZod.updateSync(() => {});
withZod.updateSync((draft) => draft.port++);

const valibot = v.object({
  port: v.optional(v.number(), 80),
  size: v.pipe(v.string(), v.transform(Number)),
  users: v.record(v.string(), v.object({ isAdmin: v.boolean() })),
});
const withValibot = configFile('f', { schema: valibot, defaults: { users: {} } });
typeOf(withValibot.getSync().size).is<number>(true);
const updated = await withValibot.update((draft) => {
  typeOf(draft.size).is<string>(true);
  draft.port++;
  draft.users.ann = { isAdmin: true };
});
typeOf(updated.port).is<number>(true);

const plain = configFile('f', {
  defaults: { port: 80, debug: false, tags: ['a'], recent: [], log: { level: 'info' } },
});
typeOf(plain.getSync().debug).is<boolean>(true);
typeOf(plain.getSync().tags).is<readonly string[]>(true);
plain.updateSync((draft) => {
  draft.log.level = 'debug';
  draft.recent.push('anything');
  Reflect.deleteProperty(draft, 'port');
  // @ts-expect-error: it is a number
  draft.port = '81';
});

interface Named {
  name: string;
  age?: number;
}
export const named: ConfigFile<Named> = configFile<Named>('f', { defaults: { name: '' } });
typeOf(configFile('f').getSync().anything).is<unknown>(true);
configFile('f', { format: YAML }).updateSync((draft) => {
  draft.anything = 1;
});
configFile('f', {
  format: { parse: JSON.parse, stringify: (_, { text }) => [text, typeOf(text).is<string>(true)].join() },
});

const project = configFile('f', {
  format: 'yaml',
  defaults: plain,
  migrations: { 1: (draft) => delete draft.old.key },
});
typeOf(project.getSync().log.level).is<string>(true);
typeOf(await project.origin(['log', 'level'])).is<string | undefined>(true);
typeOf(configFile('f', { schema: zod, defaults: withZod }).getSync().since).is<Date>(true);
await new FileStore('.').transaction((transaction) => project.unset('port', { transaction }));
await ({} as S3Store).transaction(async (transaction) => {
  await project.update((draft) => draft.port++, { transaction });
  typeOf((await project.set('port', 1, { transaction })).port).is<number>(true);
  typeOf((await project.get({ transaction })).port).is<number>(true);
});
configFile('f', { format: { parse: JSON.parse }, defaults: ['a'] }).updateSync((draft) => draft.push('b'));
// @ts-expect-error: no such format
configFile('f', { format: 'xml' });

cachedFile('f', async (file) => file.text({ encoding: 'koi8-r' })).watch((value) => typeOf(value).is<string>(true));
/** A program's own stand-in for a cache needs no `watch`. */
export const standIn: CachedFile<number> = { get: async () => 1, getSync: () => 1, invalidate() {} };

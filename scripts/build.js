// Builds dist/: the code as ES modules and as CommonJS, and their declarations.
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import { build } from 'rolldown';
import { buildTypes } from './build-types.js';
import { workerSource } from './worker-source.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
for (const folder of ['dist', 'build/types']) fs.rmSync(folder, { recursive: true, force: true });

/** Each entry point's name in dist/, and its source in lib/. The drop-in has a shape of its own. */
const ENTRIES = { index: 'index', config: 'config/index', s3: 's3/index' };
/**
 * Built in, with their licence files. The main file of the first breaks under bundlers. Of the second we need a small
 * part, which a Sync call could not load on first use in a way that bundlers follow.
 */
const BUILT_IN = { 'jsonc-parser': 'LICENSE.md', diff: 'LICENSE' };

/** Each file costs Node a millisecond or two to load, so what the entries share is in only four. Each needs those before it. */
const SHARED = Object.entries({
  // All that the drop-in and exactfs/s3 share with the rest, so that they load no other.
  write:
    /lib[\\/](atomic[\\/]write-file|process[\\/]signals|lease[\\/]storage[\\/]storage|paths[\\/]inside|tasks[\\/](awaiters|bounded-map|keyed-queue|renewal-timer))\.ts/,
  update: /lib[\\/](atomic|lock|cache|watch)[\\/]/,
  // What the two stores share.
  transaction: /lib[\\/](draft|transaction)[\\/]/,
  core: /lib[\\/](vfs|store|scan|stat-index|lease)[\\/]/,
}).map(([name, test], at, all) => ({ name, test, priority: all.length - at }));

const sources = Object.fromEntries(
  Object.entries({ ...ENTRIES, 'write-file-atomic': 'compat/index' }).map(([name, source]) => [
    name,
    `lib/${source}.ts`,
  ]),
);
const common = { platform: 'node', transform: { target: 'node20.19' }, resolve: { mainFields: ['module', 'main'] } };
const isPackage = (id) =>
  /^[@\w]/.test(id) && !id.startsWith('lib/') && !/^\w:/.test(id) && !Object.hasOwn(BUILT_IN, id);

/**
 * Variables get short names, and functions and classes keep theirs, for stack traces. The ES modules keep their lines too,
 * since Node prints that of an uncaught error above its message. Node loads them for `require` as well.
 */
function buildCode(format, extension, input) {
  return build({
    ...common,
    input,
    external: isPackage,
    plugins: [workerSource],
    output: {
      dir: 'dist',
      format,
      comments: false,
      minify: {
        compress: false,
        mangle: { keepNames: true, toplevel: true },
        codegen: { removeWhitespace: format === 'cjs' },
      },
      minifyInternalExports: false,
      entryFileNames: `[name].${extension}`,
      chunkFileNames: `shared-[name].${extension}`,
      codeSplitting: { groups: SHARED },
      exports: 'named',
      footer: ({ fileName }) => (fileName === 'write-file-atomic.cjs' ? 'module.exports = exports.default;' : ''),
    },
  });
}

function writeNotices() {
  const notices = Object.entries(BUILT_IN).map(
    ([name, file]) => `# ${name}\n\n${fs.readFileSync(`node_modules/${name}/${file}`, 'utf8')}`,
  );
  fs.writeFileSync('dist/THIRD-PARTY.md', notices.join('\n'));
}

await Promise.all([
  buildCode('esm', 'js', { ...sources, 'cli/main': 'lib/cli/main.ts' }),
  buildCode('cjs', 'cjs', sources),
]);
// For Node's `require`, which shares the ES modules with `import`, and must give the function itself.
fs.writeFileSync('dist/write-file-atomic.sync.cjs', "module.exports = require('./write-file-atomic.js').default;\n");
buildTypes(ENTRIES);
writeNotices();
fs.chmodSync('dist/cli/main.js', 0o755);

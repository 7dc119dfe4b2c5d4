// A plugin for the build and for vitest: `import source from './x.worker.js?source'` gives x.worker.ts, with all that it
// imports, as the text of one script. As text it needs no file of its own, and no bundler or coverage tool rewrites it.
import { dirname, resolve } from 'node:path';
import { build } from 'rolldown';

const SUFFIX = '.worker.js?source';

export const workerSource = {
  name: 'worker-source',
  enforce: 'pre',
  resolveId: (id, importer) => (id.endsWith(SUFFIX) && id[0] === '.' ? `\0${resolve(dirname(importer), id)}` : null),
  async load(id) {
    if (!id.endsWith(SUFFIX)) return null;
    const { output } = await build({
      input: `${id.slice(1, -SUFFIX.length)}.worker.ts`,
      platform: 'node',
      transform: { target: 'node20.19' },
      write: false,
      output: { format: 'iife', comments: false },
      // Such as an import of a built-in module, for which the script would have no `require` in some runtimes.
      onwarn({ message }) {
        throw new Error(message);
      },
    });
    return `export default ${JSON.stringify(output[0].code)};`;
  },
};

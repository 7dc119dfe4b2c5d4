// Random changes to files of statements. An edit that came out wrong would be refused, so none may be.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { edited, read } from '../support.js';

const SAMPLES = {
  yaml: `# all\n\n# c1\na: 1 # c2\nb:\n  - x: 1\n    # c3\n    y: [1, { z: 2 }]\n  - - p\n    - 'q'\n  # c4\nc: |\n  text\n\nd:\n  e:\n  f: {}\n  g:\n  - 1\n\n# end\n`,
  toml: `# all\n\n# c1\na = 1 # c2\nb.x = 1\nc = [\n  1, # c3\n  { z = 2 },\n]\nb.y.z = 2\n\n[d.e]\nx = 1\n# c4\n\n[[l]]\nn = 1\n[l.s]\nx = 1\n\n[[l]]\n\n[f]\n\n[d.g]\n\n# end\n`,
  hgrc: `# all\n\n[a]\n# c1\nx = 1\n  2\ny =\n%include z\n\n[b]\n# c2\n\n[a]\nw = 1\n\n# end\n`,
  gitconfig: `# all\n\n[a]\n\t# c1\n\tx = 1 # c2\n\ty\n[b "s"]\n\tx = 1\n[c]\n[b "t"]\n[a]\n\tw = 1\n\n# end\n`,
};

const name = fc.constantFrom('a', 'x', 'new', 'other');
const leaf = fc.constantFrom('text', 'two\nlines', '#', '');
const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 2 },
    leaf,
    fc.array(tie('value'), { maxLength: 2 }),
    fc.dictionary(name, tie('value'), { maxKeys: 2 }),
  ),
}));
const step = fc.record({
  kind: fc.constantFrom('set', 'add', 'remove', 'reverse'),
  where: fc.nat(),
  which: fc.nat(),
  name,
  value,
  leaf,
});

const containersIn = (tree, path = []) =>
  typeof tree === 'object' && tree !== null
    ? [[tree, path], ...Object.keys(tree).flatMap((key) => containersIn(tree[key], [...path, key]))]
    : [];

function apply(root, isIni, { kind, where, which, name, value, leaf }) {
  const containers = containersIn(root);
  const [target, path] = containers[where % containers.length];
  const keys = Object.keys(target);
  const isNew = kind === 'add' || keys.length === 0;
  const made = isIni ? (path.length === 0 ? { [name]: leaf } : leaf) : structuredClone(value);
  if (Array.isArray(target)) {
    if (kind === 'reverse') target.reverse();
    else target.splice(which % (keys.length + isNew), isNew ? 0 : 1, ...(kind === 'remove' ? [] : [made]));
    return;
  }
  const key = isNew ? name : keys[which % keys.length];
  if (kind === 'remove') delete target[key];
  else if (kind !== 'reverse') target[key] = made;
  else
    for (const [each, member] of Object.entries(target).reverse())
      Object.assign(delete target[each] && target, { [each]: member });
}

const runs = (usual) => ({ seed: 14, numRuns: Number(process.env.RUNS ?? usual) });
const lineEnd = fc.constantFrom('\n', '\r\n');

test.each(Object.entries(SAMPLES))('%s takes any changes, one update after another', (format, sample) => {
  const updates = fc.array(fc.array(step, { minLength: 1, maxLength: 3 }), { minLength: 1, maxLength: 3 });
  const property = fc.property(updates, lineEnd, (all, end) => {
    let text = sample.replaceAll('\n', end);
    for (const steps of all) {
      let wanted;
      const change = (draft) => {
        for (const each of steps) apply(draft, format.length > 4 || format === 'hgrc', each);
        wanted = JSON.parse(JSON.stringify(draft));
      };
      text = edited(text, change, { format });
      // To git, a section that has lost its last subsection is none.
      const filled = (object) =>
        Object.entries(object).filter(([, member]) => format !== 'gitconfig' || Object.keys(member).length > 0);
      expect(Object.fromEntries(filled(read(text, { format })))).toEqual(Object.fromEntries(filled(wanted)));
      expect([text.includes('# all'), text.includes('# end'), text.split(end).join('')]).toEqual([
        true,
        true,
        expect.not.stringMatching(/[\r\n]/),
      ]);
    }
  });
  fc.assert(property, runs(150));
});

test.each(Object.entries(SAMPLES))('in %s, adding a key anywhere and deleting it changes nothing', (format, sample) => {
  const isIni = format === 'hgrc' || format === 'gitconfig';
  for (const [container, path] of containersIn(read(sample, { format }))) {
    const at = (draft) => path.reduce((object, key) => object[key], draft);
    const isArray = Array.isArray(container);
    const values = isIni
      ? [path.length === 0 ? { k: 'v' } : 'v']
      : isArray && typeof container[0] === 'object'
        ? [{ k: 'v' }]
        : ['v', { k: ['v'] }];
    for (const made of values) {
      const added = edited(
        sample,
        (draft) => void Object.assign(at(draft), { [isArray ? container.length : 'added']: made }),
        { format },
      );
      expect(added).not.toBe(sample);
      expect(edited(added, (draft) => (isArray ? at(draft).pop() : delete at(draft).added), { format })).toBe(sample);
    }
  }
});

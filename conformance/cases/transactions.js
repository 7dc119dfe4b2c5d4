import { FileStore } from 'exactfs';
import { assert, fs, test } from '../harness/test.js';

const open = (t, options) => t.use(new FileStore('.', { timeout: 5000, ...options }));

test("a write with the flag 'wx' never replaces a file, even one that comes after it", async (t) => {
  t.files({ taken: 'theirs' });
  const claim = (name, meanwhile) =>
    open(t).transaction(function* (tr) {
      yield tr.write(name, 'ours', { flag: 'wx' });
      meanwhile?.();
      return yield tr.read(name, { encoding: 'utf8' });
    });
  await t.fails(() => claim('taken'), 'EEXIST');
  await t.fails(() => claim('late', () => fs.writeFileSync('late', 'theirs')), 'EEXIST');
  assert.equal(await claim('free'), 'ours');
  assert.deepEqual(t.tree(), { taken: 'theirs', late: 'theirs', free: 'ours' });
});

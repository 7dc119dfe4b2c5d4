// A tool's `config` command. The project's file overrides the user's, and a change goes to the project's.
// Usage: node build/examples/json-config/config.js get KEY | set KEY VALUE | unset KEY
import envPaths from 'env-paths';
import { configFile } from 'exactfs/config';

const user = configFile(`${envPaths('demo').config}/config.toml`, {
  format: 'toml',
  defaults: { ui: { color: true } },
});
const project = configFile('demo.yaml', { format: 'yaml', defaults: user });

const [command, name = '', text] = process.argv.slice(2);
const key = name.split('.');
if (command === 'set') await project.set(key, text);
else if (command === 'unset') await project.unset(key);
const value = key.reduce<unknown>((object, part) => Object(object)[part], await project.get());
console.log(JSON.stringify(value), (await project.origin(key)) ?? 'default');

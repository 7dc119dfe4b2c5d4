import fs from 'node:fs';
import { join } from 'node:path';
import { configFile } from 'exactfs/config';
import { Settings } from '../../lib/config/settings.ts';
import { runSync } from '../../lib/tasks/task.ts';
import { scratch } from '../support/scratch.js';

/** A settings file with this content, or none. */
export function setUp(content, options) {
  const path = join(scratch(content === undefined ? {} : { 'settings.json': content }), 'settings.json');
  return { path, settings: configFile(path, { fsync: false, ...options }), text: () => fs.readFileSync(path, 'utf8') };
}

/** What an update makes of `text`, without the disk. */
export function edited(text, change, options = {}) {
  const settings = new Settings(options.name ?? 'file', options);
  return runSync(settings.change(settings.open(Buffer.from(text)), options.defaults, change)).bytes?.toString() ?? text;
}

export function read(text, options = {}) {
  const settings = new Settings('file', options);
  return settings.read(settings.open(Buffer.from(text)).content, options.defaults).value;
}

export const set = (values) => (draft) => void Object.assign(draft, values);
export const drop = (key) => (draft) => delete draft[key];

export function sortKeys(draft) {
  for (const key of Object.keys(draft).sort()) {
    const value = draft[key];
    delete draft[key];
    draft[key] = value;
  }
}

/** Text that some format would take for something else. */
// biome-ignore format: a list
export const TEXTS = [
  'no', 'null', '~', '1.10', '0x10', '1e3', '1_000', '1:30', '2020-01-01', '', ' ', ' a', 'a ', '#', 'a # b', 'a ; b', '=', 'a = b',
  'a: b', '- a', '*a', '&a', '!a', '<<', '---', '[a]', '{a}', 'a, b', '"', "'", "'''", '"a"', '\\', 'a\\', 'C:\\new', '%include b', 'a\tb',
  'a\nb', 'a\n', '\na', 'a\n\nb', 'a\n\n', 'a\n b', 'a\n# b', 'a\n[b]', 'a\n%include b', 'a\rb', 'a\r\nb', '\0', '\x1b[0m', '\x7f', '\u0085',
  '\u00a0', '\u2028', '\ufeff', 'é😀', '\ud800',
];

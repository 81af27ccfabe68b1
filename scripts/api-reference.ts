// Writes docs/api from dist/types: a page for each subpath of the package. It fails on a public name
// without a doc comment. With `--check` it writes nothing, and also fails on a page that is stale.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { format, resolveConfig } from 'prettier';
import { root } from './projects.ts';
import { type Declared, readPublicApi, type Subpath } from './public-api.ts';

const folder = join(root, 'docs/api');
const notice =
  '<!-- Generated from the doc comments in the source. Run `npm run docs:api` to update it. -->';

const fileOf = ({ specifier }: Subpath) => `${specifier.split('/').at(-1)}.md`;

const entry = ({ name, comment, code }: Declared) =>
  `### ${name}\n\n${comment}\n\n\`\`\`ts\n${code}\n\`\`\``;

const section = (title: string, names: Declared[], ...lead: string[]) =>
  names.length > 0 ? [`## ${title}`, ...lead, ...names.map(entry)] : [];

function page({ specifier, summary, exported, supporting }: Subpath): string[] {
  const ofKind = (kind: Declared['kind']) => exported.filter((name) => name.kind === kind);
  return [
    `# ${specifier}`,
    `${summary} [All modules](README.md).`,
    ...section('Functions', ofKind('function')),
    ...section('Classes', ofKind('class')),
    ...section('Constants', ofKind('constant')),
    ...section('Types', ofKind('type')),
    ...section('Supporting types', supporting, 'The names above use these. None can be imported.'),
  ];
}

function index(subpaths: Subpath[]): string[] {
  const rows = subpaths.map((path) => `| [${path.specifier}](${fileOf(path)}) | ${path.summary} |`);
  return [
    '# API reference',
    'Every name that the package exports. For an introduction, read [the library](../library.md).',
    ['| Module | Holds |', '| - | - |', ...rows].join('\n'),
  ];
}

const subpaths = readPublicApi();
const faults = subpaths.flatMap(({ specifier, summary, exported }) => [
  ...(summary ? [] : [`the entry file of ${specifier} does not start with a comment`]),
  ...exported
    .filter(({ comment }) => !comment)
    .map(({ name }) => `${name} of ${specifier} has no doc comment`),
]);

const pages = new Map(subpaths.map((subpath) => [fileOf(subpath), page(subpath)]));
pages.set('README.md', index(subpaths));
const checking = process.argv.includes('--check');
if (!checking) {
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder);
}
for (const [file, blocks] of pages) {
  const filepath = join(folder, file);
  const style = { ...(await resolveConfig(filepath)), filepath };
  const text = await format([notice, ...blocks].join('\n\n'), style);
  if (!checking) writeFileSync(filepath, text);
  else if (!existsSync(filepath) || readFileSync(filepath, 'utf8') !== text) {
    faults.push(`docs/api/${file} is stale: run "npm run docs:api"`);
  }
}
for (const file of readdirSync(folder)) {
  if (!pages.has(file)) faults.push(`docs/api/${file} describes no module: run "npm run docs:api"`);
}

for (const fault of faults) console.error(fault);
if (faults.length > 0) process.exitCode = 1;

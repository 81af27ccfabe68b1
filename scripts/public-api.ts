// Reads what each subpath of the package exports from dist/types, as a user's editor sees it.
import { readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import ts from 'typescript';
import { root } from './projects.ts';

export interface Declared {
  name: string;
  kind: 'function' | 'class' | 'constant' | 'type';
  /** The doc comment as Markdown, or the empty string. */
  comment: string;
  code: string;
}

export interface Subpath {
  /** What a user imports, such as `lowbit/nn`. */
  specifier: string;
  /** The comment on the first line of its entry file. */
  summary: string;
  exported: Declared[];
  /** What its exports name and no subpath exports, unless an earlier subpath lists it. */
  supporting: Declared[];
}

/** The bundler tells equal names apart by a suffix, such as `$1`. */
const sourceNames = (text: string) => text.replace(/(?<=\w)\$\d+\b/g, '');

/** Rest parameters that exist only so that surplus arguments get an error. */
const refusedArguments = /, \.\.\.(surplus: unknown|extra: never)\[\]/g;

function commentOf(node: ts.Node): string {
  const text = ts.getJSDocCommentsAndTags(node).at(-1)?.getText() ?? '';
  return text
    .replace(/^\/\*\*|\*\/$|^ *\*(?!\/) ?/gm, '')
    .replace(/\{@link (.*?)\}/g, '`$1`')
    .replace('@deprecated', '**Deprecated.**')
    .trim();
}

function kindOf(node: ts.Node): Declared['kind'] {
  if (ts.isFunctionDeclaration(node)) return 'function';
  if (ts.isClassDeclaration(node)) return 'class';
  return ts.isVariableDeclaration(node) ? 'constant' : 'type';
}

function codeOf(node: ts.Node): string {
  const statement = ts.isVariableDeclaration(node) ? node.parent.parent : node;
  return sourceNames(statement.getText())
    .replace(/^(export )?(declare )?/, '')
    .replace(/^( *\/\*\*.*\*\/\n)? *(#private|private .*);\n/gm, '')
    .replace(refusedArguments, '');
}

function describe(name: string, { declarations = [] }: ts.Symbol): Declared {
  return {
    name: sourceNames(name),
    kind: kindOf(declarations[0]),
    comment: declarations.map(commentOf).filter(Boolean).join('\n\n'),
    code: declarations.map(codeOf).join('\n'),
  };
}

function summaryOf(typesFile: string): string {
  const source = join(root, 'packages/api/src', `${basename(typesFile, '.d.ts')}.ts`);
  return /^\/\/ (.*)/.exec(readFileSync(source, 'utf8'))?.[1] ?? '';
}

const sorted = (names: Declared[]) => names.sort((a, b) => a.name.localeCompare(b.name, 'en'));

export function readPublicApi(): Subpath[] {
  const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  const entries = Object.entries<{ types?: string }>(manifest.exports).flatMap(
    ([path, { types }]) =>
      types ? [{ specifier: `${manifest.name}${path.slice(1)}`, file: join(root, types) }] : [],
  );
  // With no standard library, every name that resolves is the package's own.
  const program = ts.createProgram(
    entries.map(({ file }) => file),
    { module: ts.ModuleKind.NodeNext, noLib: true, types: [] },
  );
  const checker = program.getTypeChecker();
  const resolved = (symbol: ts.Symbol) =>
    symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;

  const modules = entries.map(({ specifier, file }) => {
    const source = program.getSourceFile(file);
    const module = source && checker.getSymbolAtLocation(source);
    if (!module) throw new Error(`${file} is missing: run "npm run build:types"`);
    return { specifier, file, exports: checker.getExportsOfModule(module) };
  });
  const listed = new Set(modules.flatMap(({ exports }) => exports.map(resolved)));

  function unlistedIn(node: ts.Node, found: Declared[]): void {
    const named = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
    const symbol = named && resolved(named);
    if (symbol && !listed.has(symbol) && symbol.declarations?.some(isOwnTopLevel)) {
      listed.add(symbol);
      found.push(describe(symbol.name, symbol));
      for (const declaration of symbol.declarations) unlistedIn(declaration, found);
    }
    node.forEachChild((child) => unlistedIn(child, found));
  }

  function isOwnTopLevel(node: ts.Node): boolean {
    const { parent } = ts.isVariableDeclaration(node) ? node.parent.parent : node;
    return !!parent && ts.isSourceFile(parent) && !program.isSourceFileFromExternalLibrary(parent);
  }

  return modules.map(({ specifier, file, exports }) => {
    const supporting: Declared[] = [];
    for (const node of exports.flatMap((symbol) => resolved(symbol).declarations ?? [])) {
      unlistedIn(node, supporting);
    }
    return {
      specifier,
      summary: summaryOf(file),
      exported: sorted(exports.map((symbol) => describe(symbol.name, resolved(symbol)))),
      supporting: sorted(supporting),
    };
  });
}

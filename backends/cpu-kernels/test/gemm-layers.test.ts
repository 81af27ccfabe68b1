import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';

const folder = new URL('../rust/gemm/', import.meta.url);

/** The modules of `gemm` that each one names. A folder counts as one module. */
const imports = new Map<string, Set<string>>();
for (const file of readdirSync(folder, { recursive: true, encoding: 'utf8' })) {
  if (!file.endsWith('.rs') || file === 'mod.rs') continue;
  const [module, inner] = file.replace('.rs', '').split(/[/\\]/);
  const parent = inner && inner !== 'mod' ? 'crate::gemm' : '(?:crate::gemm|super)';
  const paths = readFileSync(new URL(file, folder), 'utf8').matchAll(
    new RegExp(`use ${parent}::(\\w+|\\{[^}]*\\})`, 'g'),
  );
  const names = [...paths].flatMap(([, path]) => path.match(/\w+/g));
  imports.set(module, new Set([...(imports.get(module) ?? []), ...names]));
  imports.get(module).delete(module);
}

function reachedFrom(module: string): Set<string> {
  const reached = new Set(imports.get(module));
  for (const other of reached) imports.get(other)?.forEach((next) => reached.add(next));
  return reached;
}

test('no module of gemm imports itself through others', () => {
  expect(reachedFrom('routes')).toContain('cursor');
  expect([...imports.keys()].filter((module) => reachedFrom(module).has(module))).toEqual([]);
});

test("only the shortcuts reach the path for AMD's processors", () => {
  const users = [...imports.keys()].filter((module) => reachedFrom(module).has('winograd'));
  expect(users).toEqual(['shortcuts']);
});

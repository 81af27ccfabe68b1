// Reads the op numbers, argument structs and choices out of the kernel crate's sources.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export interface Declaration {
  readonly name: string;
  readonly file: string;
  readonly fields?: readonly (readonly [name: string, type: string])[];
  readonly variants?: readonly string[];
}

const folder = fileURLToPath(new URL('../rust', import.meta.url));

const sources = new Map(
  readdirSync(folder, { recursive: true, encoding: 'utf8' })
    .filter((file) => file.endsWith('.rs'))
    .map((file) => [
      file.replaceAll('\\', '/'),
      readFileSync(join(folder, file), 'utf8').replace(/\/\/.*/g, ''),
    ]),
);

const matches = (file: string, pattern: RegExp) => [...(sources.get(file) ?? '').matchAll(pattern)];

export const declarations: Declaration[] = [...sources.keys()].flatMap((file) =>
  matches(file, /^(?:arguments|choices)! \{.*?^\}/gms).flatMap(([block]) =>
    [...block.matchAll(/pub (struct|enum) (\w+) \{(.*?)\}/gs)].map(([, kind, name, body]) =>
      kind === 'enum'
        ? { name, file, variants: body.match(/\w+/g) ?? [] }
        : {
            ...{ name, file },
            fields: [...body.matchAll(/pub (\w+): (.*),/g)].map(([, a, b]) => [a, b] as const),
          },
    ),
  ),
);

/** What `name` means in `file`: its own declaration, or the one that its `use` best describes. */
export function declarationOf(name: string, file: string): Declaration {
  const found = declarations.filter((other) => other.name === name);
  if (found.length === 0) throw new Error(`${file} uses ${name}, which is not declared`);
  if (found.length === 1) return found[0];
  const used = matches(file, /\buse [^;]*;/g).map(([line]) => line.split(/\W+/));
  const words = [...file.split(/\W/), ...(used.find((line) => line.includes(name)) ?? [])];
  const score = (other: Declaration) =>
    other.file === file
      ? 100
      : other.file.split(/\W/).filter((word) => words.includes(word)).length;
  return found.reduce((best, other) => (score(other) > score(best) ? other : best));
}

/** Each op number's module, and the struct that its `launch` takes. */
export const rustOps = matches('ops/mod.rs', /(\d+) => (\w+) in/g).map(([, number, module]) => {
  const file = `ops/${module}.rs`;
  const [[, type]] = matches(file, /fn launch\(.*?: &(\w+), context/gs);
  return { number: Number(number), module, file, type };
});

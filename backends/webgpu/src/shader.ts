// Turns a program into one WGSL module, by the conventions at the top of common.wgsl.
import { roundUp } from '@lowbit/core';
import { defaultLanes, type Program } from './step.ts';
import common from './wgsl/common.wgsl?raw';
import emulatedDot from './wgsl/dot-emulated.wgsl?raw';
import nativeDot from './wgsl/dot-native.wgsl?raw';
import packedElements from './wgsl/elements-packed.wgsl?raw';
import vectorElements from './wgsl/elements-vector.wgsl?raw';

export interface StorageVariable {
  readonly name: string;
  readonly writable: boolean;
}

export interface ParamField {
  readonly name: string;
  readonly isFloat: boolean;
  /** Its place in the uniform, in words. */
  readonly word: number;
}

export interface Shader {
  readonly code: string;
  /** Binding 0 is `params`; these follow in order. */
  readonly variables: readonly StorageVariable[];
  readonly fields: readonly ParamField[];
}

const paramsBlock = /struct Params \{([^}]*)\}/g;
const directive = /^(?:enable|requires|diagnostic)\b.*;$/gm;
const unrolledLoop = /for \(const (\w+) < (\w+)\) \{/;
const storageDeclaration = /var<storage, (read|read_write)> (\w+): ([^;]+);/g;

/** Joins the `Params` blocks of all files, and lays the fields out as WGSL does. */
function joinParams(source: string): { declaration: string; fields: ParamField[] } {
  const members = [...source.matchAll(paramsBlock)].flatMap(([, body]) => [
    ...body.matchAll(/(\w+): (\w+)/g),
  ]);
  let end = 0;
  const fields = members.map(([, name, type]) => {
    const words = type === 'vec4u' ? 4 : 1;
    const word = roundUp(end, words);
    end = word + words;
    return { name, isFloat: type === 'f32', word };
  });
  return { declaration: `struct Params { ${members.map(([text]) => text).join(', ')} }`, fields };
}

/** The word type behind `Elements<bits>`, and its accessors. */
function expandElements(name: string, bits: number, aligned: boolean, writable: boolean) {
  const vector = aligned && bits === 32;
  const accessors = (vector ? vectorElements : packedElements)
    .split(/^(?=fn store_)/m, writable ? 2 : 1)
    .join('')
    .replaceAll('NAME', name)
    .replaceAll('BITS', `${bits}u`)
    .replaceAll('ALIGNED', `${aligned}`);
  return { word: vector ? 'vec4u' : 'u32', accessors };
}

/** Writes out each `for (const i < COUNT)`. WGSL has no way to ask the compiler for that. */
function unroll(source: string, constants: NonNullable<Program['constants']>): string {
  const loop = unrolledLoop.exec(source);
  if (!loop) return source;
  const [head, name, bound] = loop;
  const start = loop.index + head.length;
  let end = start;
  for (let depth = 1; depth > 0 && end < source.length; end++) {
    depth += Number(source[end] === '{') - Number(source[end] === '}');
  }
  const body = unroll(source.slice(start, end), constants);
  const count = Number(constants[bound] ?? bound);
  if (!Number.isInteger(count)) throw new Error(`${bound} is not a constant of the program`);
  const turns = Array.from({ length: count }, (_, i) => `{ let ${name} = ${i}u;${body}`);
  return source.slice(0, loop.index) + turns.join('\n') + unroll(source.slice(end), constants);
}

export function assembleShader(program: Program, packedDot: boolean): Shader {
  const { sources, entry = 'main', lanes = defaultLanes, absent } = program;
  const constants: NonNullable<Program['constants']> = {
    ALIGNED: false,
    LANES: lanes,
    ...program.constants,
  };
  const source = [packedDot ? nativeDot : emulatedDot, common, ...sources]
    .join('\n')
    .replace(/\/\/.*/g, '');
  const { declaration, fields } = joinParams(source);
  const variables: StorageVariable[] = [];
  const body = unroll(source, constants)
    .replace(directive, '')
    .replace(paramsBlock, '')
    .replace(storageDeclaration, (_, access: string, name: string, type: string) => {
      const [, kind, inner] = /^(\w+)<(.+)>$/.exec(type) ?? [];
      const writable = access === 'read_write';
      const aligned = kind === 'Elements' && constants.ALIGNED === true;
      const { word, accessors } =
        kind === 'array'
          ? { word: inner, accessors: '' }
          : expandElements(name, Number(constants[inner] ?? inner), aligned, writable);
      if (absent?.includes(name)) {
        // A branch on a private variable may not lead to a barrier, as one on a read-only buffer may.
        return `${writable ? 'var<private>' : 'const'} ${name} = array<${word}, 1>();\n${accessors}`;
      }
      const binding = variables.push({ name, writable });
      return `@group(0) @binding(${binding}) var<storage, ${access}> ${name}: array<${word}>;\n${accessors}`;
    });
  const definitions = Object.entries(constants).map(
    ([name, value]) => `const ${name} = ${value}${typeof value === 'number' ? 'u' : ''};`,
  );
  const directives = source.match(directive) ?? [];
  const parts = [...directives, body.replace('ENTRY(', `${entry}(`), declaration, ...definitions];
  return { code: parts.join('\n'), variables, fields };
}

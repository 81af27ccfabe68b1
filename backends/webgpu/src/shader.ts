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
  const body = source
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
  const code = [body.replace('ENTRY(', `${entry}(`), declaration, ...definitions].join('\n');
  return { code, variables, fields };
}

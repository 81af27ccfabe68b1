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

/** The array type behind `Elements<bits>`, and those of its accessors that `source` calls. */
function expandElements(name: string, bits: number, aligned: boolean, source: string): string {
  const vector = aligned && bits === 32;
  const accessors = (vector ? vectorElements : packedElements)
    .replaceAll('NAME', name)
    .replaceAll('BITS', `${bits}u`)
    .split(/^(?=fn )/m)
    .filter((text) => text.startsWith('fn ') && source.includes(text.slice(3, text.indexOf('('))));
  return `array<${vector ? 'vec4u' : 'u32'}>;\n${accessors.join('')}`;
}

export function assembleShader(program: Program, packedDot: boolean): Shader {
  const { sources, entry = 'main', lanes = defaultLanes } = program;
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
      const binding = variables.push({ name, writable: access === 'read_write' });
      const bits = /^Elements<(\w+)>$/.exec(type)?.[1];
      const expanded = bits
        ? expandElements(name, Number(constants[bits] ?? bits), constants.ALIGNED === true, source)
        : `${type};`;
      return `@group(0) @binding(${binding}) var<storage, ${access}> ${name}: ${expanded}`;
    });
  const definitions = Object.entries(constants).map(
    ([name, value]) => `const ${name} = ${value}${typeof value === 'number' ? 'u' : ''};`,
  );
  const code = [body.replace('ENTRY(', `${entry}(`), declaration, ...definitions].join('\n');
  return { code, variables, fields };
}

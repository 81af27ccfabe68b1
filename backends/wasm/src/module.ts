import { LowbitError, messageOf, type OpenOptions } from '@lowbit/core';
import { missingFileAdvice, readModule, type Variant } from './files.ts';

export interface Compiled {
  readonly module: WebAssembly.Module;
  readonly initialPages: number;
}

/** A module whose one function applies a SIMD instruction to a zero vector. */
function moduleUsing(...opcode: number[]): Uint8Array<ArrayBuffer> {
  const body = [0, 0x41, 0, 0xfd, 0x11, 0xfd, ...opcode, 0x1a, 0x0b];
  const header = [0, 0x61, 0x73, 0x6d, 1, 0, 0, 0, 1, 4, 1, 0x60, 0, 0, 3, 2, 1, 0];
  return Uint8Array.of(...header, 10, body.length + 2, 1, body.length, ...body);
}

/** The fastest build that this engine accepts. */
export function bestVariant(): Variant {
  const [popcount, relaxedTruncate] = [moduleUsing(0x62), moduleUsing(0x81, 0x02)];
  if (typeof WebAssembly === 'undefined' || !WebAssembly.validate(popcount)) {
    throw new LowbitError('unavailable', 'this JavaScript engine has no WebAssembly with SIMD');
  }
  return WebAssembly.validate(relaxedTruncate) ? 'relaxed-simd' : 'simd128';
}

/** The end of the memory's import: its name, its kind, and the flags for "shared, with a maximum". */
const memoryImport = [6, ...new TextEncoder().encode('memory'), 2, 3];
const unsharedFlags = 1;

async function compile(bytes: Uint8Array<ArrayBuffer>, shared: boolean): Promise<Compiled> {
  const start = bytes.findIndex((_, at) => memoryImport.every((byte, i) => bytes[at + i] === byte));
  if (start < 0) throw new Error('the file is not one of its modules');
  let at = start + memoryImport.length - 1;
  // Atomic instructions are valid on unshared memory too, so this one byte makes the other build.
  if (!shared) bytes[at] = unsharedFlags;
  let initialPages = 0;
  for (let shift = 0, more = true; more; shift += 7) {
    initialPages |= (bytes[++at] & 0x7f) << shift;
    more = bytes[at] >= 0x80;
  }
  return { module: await WebAssembly.compile(bytes), initialPages };
}

async function load(variant: Variant, shared: boolean, wasmFile?: OpenOptions['wasmFile']) {
  try {
    return await compile(await readModule(variant, wasmFile), shared);
  } catch (cause) {
    if (cause instanceof LowbitError) throw cause;
    const problem = `the wasm backend could not load ${variant}.wasm`;
    const message = wasmFile
      ? `${problem} from wasmFile: ${messageOf(cause)}`
      : `${problem}: ${messageOf(cause)}. ${missingFileAdvice(variant)}`;
    throw new LowbitError('unavailable', message, { cause });
  }
}

const compiled = new Map<string, Promise<Compiled>>();

/** Devices that use the package's own files share compiled code, and the engine's work on it. */
export function loadModule(
  variant: Variant,
  shared: boolean,
  wasmFile?: OpenOptions['wasmFile'],
): Promise<Compiled> {
  if (wasmFile) return load(variant, shared, wasmFile);
  const key = `${variant}/${shared}`;
  let loading = compiled.get(key);
  if (!loading) {
    loading = load(variant, shared);
    loading.catch(() => compiled.delete(key));
    compiled.set(key, loading);
  }
  return loading;
}

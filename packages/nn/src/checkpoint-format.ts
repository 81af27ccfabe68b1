// A checkpoint as the bytes of a safetensors file. docs/checkpoints.md describes the layout.
import {
  badInput,
  byteLengthOf,
  type DType,
  dtypes,
  elementCount,
  type HostTensor,
  isRecord,
  Tensor,
} from '@lowbit/core';
import { checkArity, checkKind, checkOneInput } from '@lowbit/fqt/options';
import { decodeSafetensors, safetensorsParts } from '@lowbit/io';
import type { Counters } from '@lowbit/optim';

const format = 'lowbit-checkpoint';
const version = '1';

/** Other types are stored as their bytes. */
const nativeTypes: readonly DType[] = ['f32', 'f16', 'bf16', 'i32', 'i8', 'u8'];

/** A run at one step, in ordinary memory. It belongs to no backend. */
export interface Checkpoint {
  tensors: Record<string, HostTensor>;
  optimizer: Counters;
  /** The counters of each module that has state. */
  modules: Record<string, object>;
  /** The caller's own JSON, such as a place in the data. */
  notes?: unknown;
}

export type Counted = Omit<Checkpoint, 'tensors'>;
export type Layout = Omit<HostTensor, 'bytes'>;

export interface Manifest extends Counted {
  tensors: Record<string, Layout & { sha256: string }>;
}

export async function sha256(data: Uint8Array | string): Promise<string> {
  const bytes = typeof data === 'string' ? new TextEncoder().encode(data) : data;
  const digest = new Uint8Array(
    await crypto.subtle.digest('SHA-256', bytes as Uint8Array<ArrayBuffer>),
  );
  return Array.from(digest, (byte) => byte.toString(16).padStart(2, '0')).join('');
}

/** Refuses what JSON would drop or change. Fields that are undefined count as left out. */
export function copyOfNotes(notes: unknown): unknown {
  const checked = (key: string, value: unknown) => {
    const plain =
      typeof value === 'object'
        ? value === null ||
          Array.isArray(value) ||
          !(Symbol.iterator in value || value instanceof Tensor || value instanceof Promise)
        : ['string', 'boolean', 'undefined'].includes(typeof value) || Number.isFinite(value);
    if (plain) return value;
    const kind = typeof value === 'number' ? value : `a ${Object(value).constructor.name}`;
    throw badInput(
      `a checkpoint's notes must be JSON, which cannot hold ${kind}${key && ` in ${key}`}`,
    );
  };
  try {
    const text = JSON.stringify(notes, checked) as string | undefined;
    return text && JSON.parse(text);
  } catch (error) {
    throw error instanceof TypeError
      ? badInput("a checkpoint's notes must be JSON, with no cycle")
      : error;
  }
}

/** How a tensor lies in the file. */
export function storedLayout({ dtype, shape }: Layout): Layout {
  if (nativeTypes.includes(dtype)) return { dtype, shape };
  return { dtype: 'u8', shape: [byteLengthOf(dtype, elementCount(shape))] };
}

export async function metadataOf(manifest: Manifest): Promise<Record<string, string>> {
  const text = JSON.stringify(manifest);
  return { format, version, manifest: text, sha256: await sha256(text) };
}

/** `file` starts each error message. */
export async function manifestIn(
  metadata: Readonly<Record<string, string>>,
  file: string,
): Promise<Manifest> {
  if (metadata.format !== format)
    throw badInput(`${file}: a safetensors file, but no lowbit checkpoint`);
  if (metadata.version !== version) {
    throw badInput(
      `${file}: a checkpoint of version ${JSON.stringify(metadata.version)}, but this lowbit reads version ${version}`,
    );
  }
  if ((await sha256(metadata.manifest ?? '')) !== metadata.sha256) {
    throw badInput(`${file}: damaged: its manifest does not match its checksum`);
  }
  return manifestOf(metadata.manifest, file);
}

/** Throws unless a tensor's bytes, of which `found` is the length and hash, are the manifest's. */
export function checkStored(
  { tensors }: Manifest,
  name: string,
  found: { length: number; sha256: string },
  file: string,
): void {
  const { dtype, shape, sha256: expected } = tensors[name];
  if (found.length === byteLengthOf(dtype, elementCount(shape)) && found.sha256 === expected)
    return;
  throw badInput(`${file}: damaged: tensor ${JSON.stringify(name)} does not match its checksum`);
}

export function checkCheckpoint(checkpoint: Checkpoint): void {
  const whole =
    isRecord(checkpoint) &&
    [checkpoint.tensors, checkpoint.optimizer, checkpoint.modules].every(isRecord);
  checkKind(
    'a checkpoint',
    checkpoint,
    whole,
    'the awaited result of takeCheckpoint or decodeCheckpoint',
  );
}

/** The pieces of the file, in order. They share the tensors' bytes. */
export async function encodeCheckpoint(
  checkpoint: Checkpoint,
  ...surplus: unknown[]
): Promise<Uint8Array[]> {
  checkOneInput('encodeCheckpoint', [checkpoint, ...surplus], 'notes go to takeCheckpoint');
  checkCheckpoint(checkpoint);
  const { tensors, notes, ...counters } = checkpoint;
  const manifest: Manifest = {
    ...structuredClone(counters),
    notes: copyOfNotes(notes),
    tensors: {},
  };
  const stored: Record<string, HostTensor> = {};
  for (const [name, { dtype, shape, bytes }] of Object.entries(tensors)) {
    manifest.tensors[name] = { dtype, shape, sha256: await sha256(bytes) };
    stored[name] = { ...storedLayout({ dtype, shape }), bytes };
  }
  return safetensorsParts(stored, await metadataOf(manifest));
}

/** Checks every checksum. The tensors are views of `bytes`. `file` starts each error message. */
export async function decodeCheckpoint(bytes: Uint8Array, file = 'the data'): Promise<Checkpoint> {
  checkArity('decodeCheckpoint', arguments.length, 2);
  checkKind('the file to decode', bytes, bytes instanceof Uint8Array, 'one Uint8Array');
  checkKind("the file's name", file, typeof file === 'string', 'a string');
  const { metadata, tensor } = decodeSafetensors(bytes, file);
  const manifest = await manifestIn(metadata, file);
  const tensors: Checkpoint['tensors'] = {};
  for (const [name, { dtype, shape }] of Object.entries(manifest.tensors)) {
    const { bytes } = tensor(name);
    checkStored(manifest, name, { length: bytes.length, sha256: await sha256(bytes) }, file);
    tensors[name] = { dtype, shape, bytes };
  }
  return { ...manifest, tensors };
}

function manifestOf(text: string, file: string): Manifest {
  try {
    const manifest = JSON.parse(text) as Manifest;
    const shaped = Object.values(manifest.tensors).every(
      ({ dtype, shape }) => dtypes.includes(dtype) && shape.every(Number.isSafeInteger),
    );
    if (shaped && manifest.optimizer && manifest.modules) return manifest;
  } catch {
    // Refused below, like any other manifest that lacks a part.
  }
  throw badInput(`${file}: damaged: its manifest is incomplete`);
}

// A checkpoint as the bytes of a safetensors file. docs/checkpoints.md describes the layout.
import {
  badInput,
  byteLengthOf,
  type DType,
  dtypes,
  elementCount,
  type HostTensor,
} from '@lowbit/core';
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

interface Manifest extends Omit<Checkpoint, 'tensors'> {
  tensors: Record<string, { dtype: DType; shape: readonly number[]; sha256: string }>;
}

export async function sha256(data: Uint8Array | string): Promise<string> {
  const bytes = typeof data === 'string' ? new TextEncoder().encode(data) : data;
  const digest = new Uint8Array(
    await crypto.subtle.digest('SHA-256', bytes as Uint8Array<ArrayBuffer>),
  );
  return Array.from(digest, (byte) => byte.toString(16).padStart(2, '0')).join('');
}

/** The pieces of the file, in order. */
export async function encodeCheckpoint({ tensors, ...rest }: Checkpoint): Promise<Uint8Array[]> {
  const manifest: Manifest = { ...rest, tensors: {} };
  const stored: Record<string, HostTensor> = {};
  for (const [name, tensor] of Object.entries(tensors)) {
    const { dtype, shape, bytes } = tensor;
    manifest.tensors[name] = { dtype, shape, sha256: await sha256(bytes) };
    stored[name] = nativeTypes.includes(dtype)
      ? tensor
      : { dtype: 'u8', shape: [bytes.length], bytes };
  }
  const text = JSON.stringify(manifest);
  return safetensorsParts(stored, { format, version, manifest: text, sha256: await sha256(text) });
}

/** Checks every checksum. `file` starts each error message. */
export async function decodeCheckpoint(bytes: Uint8Array, file = 'the data'): Promise<Checkpoint> {
  const { metadata, tensor } = decodeSafetensors(bytes, file);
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
  const manifest = manifestOf(metadata.manifest, file);
  const tensors: Checkpoint['tensors'] = {};
  for (const [name, { dtype, shape, sha256: expected }] of Object.entries(manifest.tensors)) {
    const { bytes } = tensor(name);
    if (
      bytes.length !== byteLengthOf(dtype, elementCount(shape)) ||
      (await sha256(bytes)) !== expected
    ) {
      throw badInput(
        `${file}: damaged: tensor ${JSON.stringify(name)} does not match its checksum`,
      );
    }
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

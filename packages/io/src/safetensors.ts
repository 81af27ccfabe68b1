// The safetensors format: a little-endian u64 header length, a JSON header, then the tensors' bytes.
import {
  badInput,
  byteLengthOf,
  describeValue,
  type DType,
  elementCount,
  type HostTensor,
  isRecord,
  nearestName,
  roundUp,
} from '@lowbit/core';
import { storedNames, storedTypes } from './stored-types.ts';

/** The limit of the format's own reader. */
const maxHeaderBytes = 100_000_000;
const maxAxes = 32;
export const lengthFieldBytes = 8;

/** How other files that people take for safetensors start. */
const lookalikes: [start: string, advice: string][] = [
  ['PK\x03\x04', 'a zip archive, such as a .pt or .npz file; save it with the safetensors library'],
  ['\x93NUMPY', 'a NumPy .npy file; save it with safetensors.numpy.save_file'],
  ['GGUF', 'a GGUF file'],
  ['\x89HDF', 'an HDF5 file'],
  ['\x1f\x8b\x08', 'compressed with gzip; unpack it first'],
  ['version ', 'a Git LFS pointer; fetch the real file with git lfs pull'],
];

export interface TensorEntry {
  /** As the file spells it, such as `F32`. */
  readonly storedType: string;
  /** What it is read as. Absent for a type that lowbit cannot hold, such as complex numbers. */
  readonly dtype?: DType;
  readonly shape: readonly number[];
  /** Byte positions from the start of the file. */
  readonly start: number;
  readonly end: number;
}

export interface SafetensorsHeader {
  readonly entries: ReadonlyMap<string, TensorEntry>;
  readonly metadata: Readonly<Record<string, string>>;
}

const isCountList = (value: unknown): value is number[] =>
  Array.isArray(value) && value.every((count) => Number.isSafeInteger(count) && count >= 0);

/** Text from a file, made fit for a one-line message. */
export const quoted = (text: string) =>
  JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text);

/** The length of the JSON header, from the first bytes of a file that has `fileBytes` in all. */
export function headerLength(start: Uint8Array, fileBytes: number, file: string): number {
  if (fileBytes < lengthFieldBytes) {
    throw badInput(`${file}: ${fileBytes} bytes are too few for a safetensors file`);
  }
  const length = Number(new DataView(start.buffer, start.byteOffset).getBigUint64(0, true));
  const fits = lengthFieldBytes + length <= fileBytes;
  const text = String.fromCharCode(...start.subarray(0, lengthFieldBytes));
  const known = lookalikes.find(([magic]) => text.startsWith(magic));
  // Gzip with no time stamp starts like a length that is within the limit.
  if (length > maxHeaderBytes || (known && !fits)) {
    const cause =
      known?.[1] ?? `of another kind, or its header is past the limit of ${maxHeaderBytes} bytes`;
    throw badInput(`${file}: not a safetensors file: it is ${cause}`);
  }
  if (!fits) {
    throw badInput(
      `${file}: truncated: the header alone needs ${lengthFieldBytes + length} bytes, but the file has ${fileBytes}`,
    );
  }
  return length;
}

function entryOf(label: string, value: unknown, dataStart: number): TensorEntry {
  const { dtype: storedType, shape, data_offsets: offsets } = isRecord(value) ? value : {};
  if (typeof storedType !== 'string' || !/^\w{1,16}$/.test(storedType))
    throw badInput(`${label} has no valid dtype`);
  if (!isCountList(shape) || shape.length > maxAxes) {
    throw badInput(`${label} needs a shape of up to ${maxAxes} whole numbers`);
  }
  if (!isCountList(offsets) || offsets.length !== 2 || offsets[0] > offsets[1]) {
    throw badInput(`${label} needs data_offsets of a start and an end`);
  }
  const { dtype, bits } = storedTypes.get(storedType) ?? {};
  const held = offsets[1] - offsets[0];
  const needed = bits ? (bits * elementCount(shape)) / 8 : held;
  if (needed !== held) {
    throw badInput(
      `${label} is mislabelled: ${storedType} [${shape.join(', ')}] needs ${needed} bytes, but it has ${held}`,
    );
  }
  return { storedType, dtype, shape, start: dataStart + offsets[0], end: dataStart + offsets[1] };
}

/** The format lets tensors neither overlap nor leave gaps, so damage to an offset always shows. */
function checkLayout(
  entries: SafetensorsHeader['entries'],
  dataStart: number,
  fileBytes: number,
  file: string,
): void {
  const inOrder = [...entries].sort(([, a], [, b]) => a.start - b.start || a.end - b.end);
  let position = dataStart;
  for (const [name, { start, end }] of inOrder) {
    if (start !== position) {
      const fault =
        start < position ? 'overlaps another tensor' : 'follows bytes that belong to no tensor';
      throw badInput(`${file}: damaged: tensor ${quoted(name)} ${fault}`);
    }
    position = end;
  }
  if (position !== fileBytes) {
    const fault = position > fileBytes ? 'truncated' : 'damaged';
    throw badInput(
      `${file}: ${fault}: its header describes ${position} bytes, but the file has ${fileBytes}`,
    );
  }
}

/** Checks the JSON `header` against a file of `fileBytes`. `file` starts every error message. */
export function parseHeader(
  header: Uint8Array,
  fileBytes: number,
  file: string,
): SafetensorsHeader {
  let json: unknown;
  try {
    json = JSON.parse(new TextDecoder('utf-8', { fatal: true }).decode(header));
  } catch {
    throw badInput(`${file}: not a safetensors file: its header is not valid JSON`);
  }
  if (!isRecord(json))
    throw badInput(`${file}: not a safetensors file: its header is not an object`);
  const { __metadata__: notes, ...tensors } = json;
  const metadata = notes ?? {};
  if (!isRecord(metadata) || Object.values(metadata).some((value) => typeof value !== 'string')) {
    throw badInput(`${file}: its __metadata__ must map names to strings`);
  }
  const dataStart = lengthFieldBytes + header.length;
  const entries = new Map(
    Object.entries(tensors).map(([name, value]) => [
      name,
      entryOf(`${file}: tensor ${quoted(name)}`, value, dataStart),
    ]),
  );
  checkLayout(entries, dataStart, fileBytes, file);
  return { entries, metadata: metadata as Record<string, string> };
}

/** The entry of a tensor, or an error that says what the file holds. */
export function findEntry<Entry>(
  entries: ReadonlyMap<string, Entry>,
  name: string,
  file: string,
): Entry {
  const entry = entries.get(name);
  if (entry) return entry;
  if (typeof name !== 'string')
    throw badInput(`${file}: a tensor's name must be a string, not ${describeValue(name)}`);
  const names = [...entries.keys()];
  const some = names.slice(0, 8).map(quoted).join(', ') || 'none';
  const others =
    names.length > 8
      ? ` and ${names.length - 8} more; the nearest is ${quoted(nearestName(name, names) ?? '')}`
      : '';
  throw badInput(`${file}: no tensor named ${quoted(name)}; it has ${some}${others}`);
}

/** The type and shape that a tensor is read with. */
export function describeEntry(
  { dtype, shape, storedType }: TensorEntry,
  name: string,
  file: string,
): Omit<HostTensor, 'bytes'> {
  if (dtype) return { dtype, shape: [...shape] };
  throw badInput(
    `${file}: tensor ${quoted(name)} is ${storedType}, which lowbit has no type for; save it as F32, F16 or BF16`,
  );
}

/** A tensor from its stored bytes, which it keeps unless its type must be converted. */
export function tensorOf(
  entry: TensorEntry,
  stored: Uint8Array,
  name: string,
  file: string,
): HostTensor {
  const subject = `${file}: the ${entry.storedType} tensor ${quoted(name)}`;
  return {
    ...describeEntry(entry, name, file),
    bytes: storedTypes.get(entry.storedType)?.convert?.(stored, subject) ?? stored,
  };
}

/** Reads a whole file from memory. The tensors may be views of `bytes`, and unaligned. */
export function decodeSafetensors(bytes: Uint8Array, file = 'the data') {
  const dataStart = lengthFieldBytes + headerLength(bytes, bytes.length, file);
  const header = parseHeader(bytes.subarray(lengthFieldBytes, dataStart), bytes.length, file);
  return {
    ...header,
    tensor(name: string): HostTensor {
      const entry = findEntry(header.entries, name, file);
      return tensorOf(entry, bytes.subarray(entry.start, entry.end), name, file);
    },
  };
}

type Layout = Omit<HostTensor, 'bytes'>;

function checkMetadata(metadata: unknown): void {
  if (metadata === undefined) return;
  if (!isRecord(metadata) || Symbol.iterator in metadata)
    throw badInput('metadata must be a plain object of strings');
  for (const [key, value] of Object.entries(metadata)) {
    if (typeof value !== 'string' && value !== undefined)
      throw badInput(`metadata ${quoted(key)} must be a string, not ${describeValue(value)}`);
  }
}

/** Throws unless `bytes` are those of such a tensor. */
export function checkBytes(name: string, { dtype, shape }: Layout, bytes: unknown): Uint8Array {
  if (!(bytes instanceof Uint8Array)) {
    throw badInput(
      `the bytes of tensor ${quoted(name)} must be a Uint8Array; for a typed array a, give new Uint8Array(a.buffer, a.byteOffset, a.byteLength)`,
    );
  }
  const needed = byteLengthOf(dtype, elementCount(shape));
  if (bytes.length === needed) return bytes;
  throw badInput(
    `tensor ${quoted(name)} is mislabelled: ${dtype} [${shape.join(', ')}] needs ${needed} bytes, but it has ${bytes.length}`,
  );
}

/** The start of a file, and the tensors in the order in which their bytes must follow it. */
export function safetensorsHead<T extends Layout>(
  tensors: Readonly<Record<string, T>>,
  metadata?: Readonly<Record<string, string>>,
): { head: Uint8Array; inOrder: [name: string, tensor: T][] } {
  if (!isRecord(tensors) || Symbol.iterator in tensors)
    throw badInput('the tensors to write must be a plain object of tensors by name');
  checkMetadata(metadata);
  const inOrder = Object.entries<T>(tensors);
  for (const [name, tensor] of inOrder) {
    if (name === '__metadata__') throw badInput('a tensor cannot be named __metadata__');
    if (!isRecord(tensor) || !isCountList(tensor.shape) || tensor.shape.length > maxAxes) {
      throw badInput(
        `tensor ${quoted(name)} needs a dtype, a shape of up to ${maxAxes} whole numbers, and bytes`,
      );
    }
    if (!storedNames.has(tensor.dtype)) {
      throw badInput(
        `tensor ${quoted(name)} is ${describeValue(tensor.dtype)}, but only ${[...storedNames.keys()].join(', ')} can be written; store packed bytes as u8`,
      );
    }
  }
  // Wide types first, so that every tensor is aligned for readers that map the file.
  inOrder.sort(([, a], [, b]) => byteLengthOf(b.dtype, 1) - byteLengthOf(a.dtype, 1));
  let position = 0;
  const described = inOrder.map(([name, { dtype, shape }]): [string, object] => {
    const offsets = [position, (position += byteLengthOf(dtype, elementCount(shape)))];
    return [name, { dtype: storedNames.get(dtype), shape, data_offsets: offsets }];
  });
  const json = new TextEncoder().encode(
    JSON.stringify({ __metadata__: metadata, ...Object.fromEntries(described) }),
  );
  const length = roundUp(json.length, 8);
  if (length > maxHeaderBytes)
    throw badInput(`the names and metadata take ${length} bytes; the limit is ${maxHeaderBytes}`);
  const head = new Uint8Array(lengthFieldBytes + length).fill(' '.charCodeAt(0));
  new DataView(head.buffer).setBigUint64(0, BigInt(length), true);
  head.set(json, lengthFieldBytes);
  return { head, inOrder };
}

/** The pieces of a file, in order: its header, then the tensors' own arrays, which are not copied. */
export function safetensorsParts(
  tensors: Readonly<Record<string, HostTensor>>,
  metadata?: Readonly<Record<string, string>>,
): Uint8Array[] {
  const { head, inOrder } = safetensorsHead(tensors, metadata);
  return [head, ...inOrder.map(([name, tensor]) => checkBytes(name, tensor, tensor.bytes))];
}

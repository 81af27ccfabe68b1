// The safetensors format: a little-endian u64 header length, a JSON header, then the tensors' bytes.
import {
  badInput,
  byteLengthOf,
  type DType,
  elementCount,
  type HostTensor,
  isRecord,
  roundUp,
} from '@lowbit/core';

/** The limit of the format's own reader. */
const maxHeaderBytes = 100_000_000;
const maxAxes = 32;
export const lengthFieldBytes = 8;

const storedTypes = {
  F32: 'f32',
  F16: 'f16',
  BF16: 'bf16',
  I32: 'i32',
  I8: 'i8',
  U8: 'u8',
} as const;
const dtypeByName = new Map<string, DType>(Object.entries(storedTypes));
const nameByDtype = new Map([...dtypeByName].map(([name, dtype]) => [dtype, name]));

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
  /** Absent for a type that lowbit cannot hold. Such a tensor matters only when it is asked for. */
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
const quoted = (text: string) => JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text);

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
  const dtype = dtypeByName.get(storedType);
  const held = offsets[1] - offsets[0];
  const needed = dtype ? byteLengthOf(dtype, elementCount(shape)) : held;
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

/** The entry of a tensor that can be read, or an error that says what the file holds. */
export function findTensor(
  { entries }: SafetensorsHeader,
  name: string,
  file: string,
): Required<TensorEntry> {
  const entry = entries.get(name);
  if (!entry) {
    const some = [...entries.keys()].slice(0, 8).map(quoted).join(', ') || 'none';
    const others = entries.size > 8 ? ` and ${entries.size - 8} more` : '';
    throw badInput(`${file}: no tensor named ${quoted(name)}; it has ${some}${others}`);
  }
  if (!entry.dtype) {
    throw badInput(
      `${file}: tensor ${quoted(name)} is ${entry.storedType}, which lowbit does not read; save it as F32, F16 or BF16`,
    );
  }
  return { ...entry, dtype: entry.dtype };
}

/** Reads a whole file from memory. The tensors are views of `bytes`, and may be unaligned. */
export function decodeSafetensors(bytes: Uint8Array, file = 'the data') {
  const dataStart = lengthFieldBytes + headerLength(bytes, bytes.length, file);
  const header = parseHeader(bytes.subarray(lengthFieldBytes, dataStart), bytes.length, file);
  return {
    ...header,
    tensor(name: string): HostTensor {
      const { dtype, shape, start, end } = findTensor(header, name, file);
      return { dtype, shape, bytes: bytes.subarray(start, end) };
    },
  };
}

/** The pieces of a file, in order: its header, then the tensors' own arrays, which are not copied. */
export function safetensorsParts(
  tensors: Readonly<Record<string, HostTensor>>,
  metadata?: Readonly<Record<string, string>>,
): Uint8Array[] {
  // Wide types first, so that every tensor is aligned for readers that map the file.
  const width = ([, { dtype }]: [string, HostTensor]) => byteLengthOf(dtype, 1);
  const inOrder = Object.entries(tensors).sort((a, b) => width(b) - width(a));
  let position = 0;
  const described = inOrder.map(([name, { dtype, shape, bytes }]) => {
    if (name === '__metadata__') throw badInput('a tensor cannot be named __metadata__');
    if (!nameByDtype.has(dtype))
      throw badInput(
        `safetensors has no type for the ${dtype} tensor ${quoted(name)}; store its bytes as u8`,
      );
    const value = {
      dtype: nameByDtype.get(dtype),
      shape,
      data_offsets: [position, (position += bytes.length)],
    };
    entryOf(`tensor ${quoted(name)}`, value, 0);
    return [name, value];
  });
  const json = new TextEncoder().encode(
    JSON.stringify({ __metadata__: metadata, ...Object.fromEntries(described) }),
  );
  const head = new Uint8Array(lengthFieldBytes + roundUp(json.length, 8)).fill(' '.charCodeAt(0));
  new DataView(head.buffer).setBigUint64(0, BigInt(head.length - lengthFieldBytes), true);
  head.set(json, lengthFieldBytes);
  return [head, ...inOrder.map(([, { bytes }]) => bytes)];
}

// The element types of safetensors, and how each becomes one of lowbit's.
import { badInput, bytesOf, type DType, toF16 } from '@lowbit/core';

export interface StoredType {
  readonly bits: number;
  /** What it is read as. Absent if lowbit has nothing that could hold it. */
  readonly dtype?: DType;
  /** Absent if the bytes are those of `dtype` already. `subject` starts an error message. */
  convert?(bytes: Uint8Array, subject: string): Uint8Array;
}

const viewOf = (bytes: Uint8Array) => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
const smallestNormalF32 = 2 ** -126;

function roundF64(bytes: Uint8Array, subject: string): Uint8Array {
  const [view, values] = [viewOf(bytes), new Float32Array(bytes.length / 8)];
  let largest = 0;
  for (let i = 0; i < values.length; i++) {
    const value = view.getFloat64(8 * i, true);
    values[i] = value;
    if (!Number.isFinite(value)) continue;
    if (!Number.isFinite(values[i]))
      throw badInput(`${subject}: element ${i} is ${value}, which is past the range of f32`);
    largest = Math.max(largest, Math.abs(value));
  }
  if (largest > 0 && largest < smallestNormalF32)
    throw badInput(`${subject}: its largest magnitude is ${largest}, which is too small for f32`);
  return bytesOf(values);
}

/** An integer type that is read as i32. */
function integers(bits: number, at: (view: DataView, byte: number) => number | bigint): StoredType {
  return {
    bits,
    dtype: 'i32',
    convert(bytes, subject) {
      const [view, values] = [viewOf(bytes), new Int32Array((8 * bytes.length) / bits)];
      for (let i = 0; i < values.length; i++) {
        const value = at(view, (i * bits) / 8);
        values[i] = Number(value);
        if (values[i] !== Number(value))
          throw badInput(`${subject}: element ${i} is ${value}, which is past the range of i32`);
      }
      return bytesOf(values);
    },
  };
}

/** A signed float of 4 or 8 bits, whose values f16 holds exactly. `special` has NaN and infinity. */
function minifloat(
  exponentBits: number,
  fractionBits: number,
  bias: number,
  special: Record<number, number | undefined> = {},
): StoredType {
  const bits = 1 + exponentBits + fractionBits;
  function valueOf(code: number): number {
    const field = (code >> fractionBits) % 2 ** exponentBits;
    const fraction = (code % 2 ** fractionBits) / 2 ** fractionBits;
    const magnitude = (field === 0 ? 2 * fraction : 1 + fraction) * 2 ** (field - bias);
    return special[code] ?? (code >> (bits - 1) ? -magnitude : magnitude);
  }
  return {
    bits,
    dtype: 'f16',
    convert(bytes) {
      const table = Uint16Array.from({ length: 2 ** bits }, (_, code) => toF16(valueOf(code)));
      const halves = new Uint16Array((8 * bytes.length) / bits);
      for (let i = 0, next = 0; i < bytes.length; i++) {
        for (let shift = 0; shift < 8; shift += bits)
          halves[next++] = table[(bytes[i] >> shift) & (table.length - 1)];
      }
      return bytesOf(halves);
    },
  };
}

const nans = (...codes: number[]) => Object.fromEntries(codes.map((code) => [code, NaN]));

const table: Record<string, StoredType> = {
  F32: { bits: 32, dtype: 'f32' },
  F16: { bits: 16, dtype: 'f16' },
  BF16: { bits: 16, dtype: 'bf16' },
  I32: { bits: 32, dtype: 'i32' },
  I16: { bits: 16, dtype: 'i16' },
  I8: { bits: 8, dtype: 'i8' },
  U8: { bits: 8, dtype: 'u8' },
  BOOL: { bits: 8, dtype: 'u8', convert: (bytes) => new Uint8Array(bytes).map(Math.sign) },
  F64: { bits: 64, dtype: 'f32', convert: roundF64 },
  I64: integers(64, (view, byte) => view.getBigInt64(byte, true)),
  U64: integers(64, (view, byte) => view.getBigUint64(byte, true)),
  U32: integers(32, (view, byte) => view.getUint32(byte, true)),
  U16: integers(16, (view, byte) => view.getUint16(byte, true)),
  F8_E4M3: minifloat(4, 3, 7, nans(0x7f, 0xff)),
  F8_E5M2: minifloat(5, 2, 15, {
    ...nans(0x7d, 0x7e, 0x7f, 0xfd, 0xfe, 0xff),
    0x7c: Infinity,
    0xfc: -Infinity,
  }),
  F8_E4M3FNUZ: minifloat(4, 3, 8, nans(0x80)),
  F8_E5M2FNUZ: minifloat(5, 2, 16, nans(0x80)),
  F8_E8M0: {
    bits: 8,
    dtype: 'f32',
    convert: (bytes) =>
      bytesOf(new Float32Array(bytes).map((code) => (code === 255 ? NaN : 2 ** (code - 127)))),
  },
  F4: minifloat(2, 1, 1),
  F6_E2M3: { bits: 6 },
  F6_E3M2: { bits: 6 },
  C64: { bits: 64 },
};

/** By the name that files give it. */
export const storedTypes: ReadonlyMap<string, StoredType> = new Map(Object.entries(table));

/** The name under which each of lowbit's types is written, if the format has one. */
export const storedNames: ReadonlyMap<DType | undefined, string> = new Map(
  [...storedTypes].flatMap(([name, { dtype, convert }]) =>
    dtype && !convert ? [[dtype, name]] : [],
  ),
);

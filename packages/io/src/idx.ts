// The IDX format of MNIST: two zero bytes, a type, the number of axes, their u32 sizes, and then the
// elements. All is big-endian.
import { badInput, elementCount } from '@lowbit/core';

const unsignedBytes = 0x08;
const types = new Map<number, [bytes: number, read: (view: DataView, at: number) => number]>([
  [unsignedBytes, [1, (view, at) => view.getUint8(at)]],
  [0x09, [1, (view, at) => view.getInt8(at)]],
  [0x0b, [2, (view, at) => view.getInt16(at)]],
  [0x0c, [4, (view, at) => view.getInt32(at)]],
  [0x0d, [4, (view, at) => view.getFloat32(at)]],
  [0x0e, [8, (view, at) => view.getFloat64(at)]],
]);

export interface IdxArray {
  readonly shape: readonly number[];
  readonly values: Uint8Array | Float32Array;
}

export function isIdx(bytes: Uint8Array): boolean {
  return bytes[0] === 0 && bytes[1] === 0 && types.has(bytes[2]) && bytes[3] > 0;
}

/** Unsigned bytes stay a view of `bytes`; other types become f32. `file` starts every error message. */
export function decodeIdx(bytes: Uint8Array, file: string): IdxArray {
  const type = types.get(bytes[2]);
  if (!type || !isIdx(bytes)) throw badInput(`${file}: not an IDX file`);
  const [width, read] = type;
  const start = 4 + 4 * bytes[3];
  if (bytes.length < start) throw badInput(`${file}: truncated inside its header`);
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const shape = Array.from({ length: bytes[3] }, (_, axis) => view.getUint32(4 + 4 * axis));
  const length = elementCount(shape);
  if (!(length > 0)) throw badInput(`${file}: it is empty`);
  const needed = start + length * width;
  if (needed !== bytes.length) {
    const fault = needed > bytes.length ? 'truncated' : 'damaged';
    throw badInput(
      `${file}: ${fault}: [${shape.join(', ')}] needs ${needed} bytes, but it has ${bytes.length}`,
    );
  }
  if (bytes[2] === unsignedBytes) return { shape, values: bytes.subarray(start) };
  const values = new Float32Array(length).map((_, index) => read(view, start + index * width));
  const bad = values.findIndex((value) => !Number.isFinite(value));
  if (bad >= 0) throw badInput(`${file}: element ${bad} is not a finite f32 number`);
  return { shape, values };
}

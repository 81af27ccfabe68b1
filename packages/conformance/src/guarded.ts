import {
  bitsOf,
  byteLengthOf,
  decodeValues,
  type Device,
  encodeValues,
  type KernelSpec,
  type Operand,
  type Operands,
  operandsOf,
  roundUp,
  runDecomposition,
  type Scalars,
  viewAlignment,
} from '@lowbit/core';
import type { Arrays } from '@lowbit/reference/arrays';
import { Mismatch } from './compare.ts';

const guardBytes = viewAlignment;

/** As a float this is NaN, so a read past an operand, or an unwritten output, shows too. */
const filler = 0xff;

/** The operand's bytes between two guards. Every bit that holds no input is set. */
function imageOf({ dtype, length, access }: Operand, values: ArrayLike<number>): Uint8Array {
  const byteLength = byteLengthOf(dtype, length);
  const image = new Uint8Array(roundUp(byteLength, 4) + 2 * guardBytes).fill(filler);
  if (access === 'write') return image;
  image.set(encodeValues(dtype, values), guardBytes);
  const usedBits = (bitsOf(dtype) * length) % 8;
  if (usedBits > 0) image[guardBytes + byteLength - 1] |= filler << usedBits;
  return image;
}

function checkUntouched(
  name: string,
  operand: Operand,
  before: Uint8Array,
  after: Uint8Array,
): void {
  const end = before.length - guardBytes;
  for (let i = 0; i < before.length; i++) {
    const inside = i >= guardBytes && i < end;
    if (before[i] === after[i] || (inside && operand.access !== 'read')) continue;
    const what = inside ? 'changed its input' : 'wrote outside';
    throw new Mismatch(`the kernel ${what} ${name}, at byte ${i - guardBytes}`);
  }
}

interface Candidate {
  launch(operands: Operands, scalars: Scalars): void;
}

/** Runs a kernel on views into larger buffers, and gives its outputs if it touched nothing else. */
export async function runGuarded(
  device: Device,
  spec: KernelSpec,
  inputs: Arrays,
  scalars: Scalars = {},
  form: 'whole' | 'decomposed' | Candidate = 'whole',
): Promise<Arrays> {
  const placed = device.scope(() => {
    const entries = Object.entries(operandsOf(spec)).map(([name, operand]) => {
      const image = imageOf(operand, inputs[name]);
      const whole = device.upload({ dtype: 'u8', shape: [image.length], bytes: image });
      return { name, operand, image, whole };
    });
    const views = entries.map(
      ({ name, operand, whole }) =>
        [name, whole.view(guardBytes, operand.dtype, [operand.length])] as const,
    );
    if (form === 'whole') device.run(spec, Object.fromEntries(views), scalars);
    else if (form !== 'decomposed') form.launch(Object.fromEntries(views), scalars);
    else runDecomposition(device, spec, Object.fromEntries(views), scalars);
    return entries;
  });
  try {
    const outputs: Arrays = {};
    for (const { name, operand, image, whole } of placed) {
      const after = await whole.readBytes();
      checkUntouched(name, operand, image, after);
      if (operand.access === 'read') continue;
      outputs[name] = decodeValues(operand.dtype, after.subarray(guardBytes), operand.length);
    }
    return outputs;
  } finally {
    for (const { whole } of placed) whole.dispose();
  }
}

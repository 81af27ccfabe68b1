import {
  type CodeTableName,
  type LinearDecodeSpec,
  type LinearEncodeSpec,
  linearGroupSize,
  type LpmmStepSpec,
  randomUniform,
  roundTiesToEven,
  type Scalars,
} from '@lowbit/core';
import { type Arrays, clamp, tabulate } from '../arrays.ts';
import { rules, withSlope } from './optimizer-step.ts';
import { dequantize, quantize, scaledBy, storedScale } from './quantize.ts';

const groupOf = (index: number) => Math.floor(index / linearGroupSize);

/** `uniformAt` makes the rounding stochastic. */
export function encodeLinear(
  values: Float32Array,
  bits: number,
  uniformAt?: (index: number) => number,
): Arrays {
  const top = 2 ** (bits - 1) - 1;
  const largest = new Float32Array(Math.ceil(values.length / linearGroupSize));
  values.forEach(
    (value, i) => (largest[groupOf(i)] = Math.max(largest[groupOf(i)], Math.abs(value))),
  );
  const scales = largest.map(storedScale);
  const codes = values.map((value, i) => {
    const z = clamp(Math.fround(scaledBy(value, scales[groupOf(i)]) * top), -top, top);
    if (!uniformAt) return roundTiesToEven(z) + top;
    return Math.floor(z) + (uniformAt(i) < z - Math.floor(z) ? 1 : 0) + top;
  });
  return { codes, scales };
}

function decodeLinear(
  bits: number,
  codes: ArrayLike<number>,
  scales: ArrayLike<number>,
): Float32Array {
  const top = 2 ** (bits - 1) - 1;
  return tabulate(codes.length, (i) => ((codes[i] - top) * scales[groupOf(i)]) / top);
}

function uniformsOf({ rounding }: Pick<LpmmStepSpec, 'rounding'>, key0: number, key1: number) {
  return rounding === 'stochastic'
    ? (index: number) => randomUniform(key0, key1, index)
    : undefined;
}

export function linearDecode({ bits }: LinearDecodeSpec, { codes, scales }: Arrays): Arrays {
  return { y: decodeLinear(bits, codes, scales) };
}

export function linearEncode(
  spec: LinearEncodeSpec,
  { x, codes, scales }: Arrays,
  { key0, key1 }: Scalars,
): Arrays {
  const held = spec.accumulate
    ? decodeLinear(spec.bits, codes, scales)
    : new Float32Array(x.length);
  return encodeLinear(
    held.map((value, i) => value + x[i]),
    spec.bits,
    uniformsOf(spec, key0, key1),
  );
}

function momentCodec(
  { length, rounding }: LpmmStepSpec,
  table: CodeTableName,
  key0: number,
  key1: number,
) {
  const format = { kind: 'table', bits: 8, table } as const;
  const layout = { batch: 1, rows: 1, cols: length, group: linearGroupSize, format };
  return {
    encode: (x: Float32Array) =>
      quantize({ op: 'quantize', ...layout, rounding }, { x }, { key0, key1 }),
    decode: (codes: ArrayLike<number>, scales: ArrayLike<number>) =>
      dequantize({ op: 'dequantize', ...layout }, { codes, scales }).y,
  };
}

/** The new f32 weights, and the new stored moments. */
function moved(
  spec: LpmmStepSpec,
  inputs: Arrays,
  s: Scalars,
): { w: Float32Array; moments: Arrays } {
  const w = decodeLinear(spec.bits, inputs.param, inputs.paramScales);
  const g = decodeLinear(8, inputs.grad, inputs.gradScales).map((sum) => s.gradGain * sum);
  const mCodec = momentCodec(spec, 'dynamic-signed', s.mKey0, s.mKey1);
  const oldM = mCodec.decode(inputs.m, inputs.mScales);
  if (spec.rule === 'sgd') {
    const { codes, scales } = mCodec.encode(
      g.map((gi, i) => s.beta1 * oldM[i] + gi + s.coupledDecay * w[i]),
    );
    const m = mCodec.decode(codes, scales);
    return { w: w.map((wi, i) => wi - s.stepSize * m[i]), moments: { m: codes, mScales: scales } };
  }
  const vCodec = momentCodec(spec, 'dynamic-unsigned', s.vKey0, s.vKey1);
  const oldV = vCodec.decode(inputs.v, inputs.vScales);
  const fresh = Array.from(g, (gi, i) =>
    rules.adamw({ w: w[i], g: gi, m: oldM[i], v: oldV[i], f: 1 }, s),
  );
  const freshV = w.map((_, i) => fresh[i].v ?? 0);
  const [m, v] = [mCodec.encode(w.map((_, i) => fresh[i].m)), vCodec.encode(freshV)];
  const vCodes = freshV.map((vi, i) =>
    Math.max(v.codes[i], vi > 0 && v.scales[groupOf(i)] > 0 ? 1 : 0),
  );
  return {
    w: w.map((wi, i) => s.decay * wi - s.stepSize * fresh[i].d),
    moments: { m: m.codes, mScales: m.scales, v: vCodes, vScales: v.scales },
  };
}

export function lpmmStep(spec: LpmmStepSpec, inputs: Arrays, scalars: Scalars): Arrays {
  const { w, moments } = moved(spec, inputs, withSlope(spec, scalars));
  const { codes, scales } = encodeLinear(
    w,
    spec.bits,
    uniformsOf(spec, scalars.wKey0, scalars.wKey1),
  );
  const stepped: Arrays = {
    param: codes,
    paramScales: scales,
    gradScales: new Float32Array(scales.length),
    ...moments,
  };
  return Object.fromEntries(
    Object.entries(stepped).map(([name, values]) => {
      const sound = (i: number) =>
        Number.isFinite(inputs.gradScales[name.endsWith('Scales') ? i : groupOf(i)]);
      return [name, tabulate(values.length, (i) => (sound(i) ? values : inputs[name])[i])];
    }),
  );
}

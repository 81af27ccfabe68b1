import {
  momentsOf,
  type OptimizerStepSpec,
  type Scalars,
  stateBlockSize,
  type UpdateRule,
} from '@lowbit/core';
import { type Arrays, tabulate } from '../arrays.ts';
import { merge, split } from './split.ts';
import { stateCodecs } from './state-codecs.ts';

/** One element before a step. `f` is the product of its factors. */
type Element = Record<'w' | 'g' | 'm' | 'v' | 'f', number>;

/** `m / divisor`, of a magnitude of at most `1 / slope`. */
export function bounded(m: number, divisor: number, slope: number): number {
  return m / (slope > 0 ? Math.max(divisor, slope * Math.abs(m)) : divisor);
}

/** A launch's scalars, with a `slope` that bounds nothing unless there are safeguards. */
export function withSlope({ safeguards }: { safeguards?: boolean }, scalars: Scalars): Scalars {
  return { ...scalars, slope: safeguards ? scalars.slope : 0 };
}

/** Each rule gives the fresh moments, and the direction `d` to step against. */
export const rules: Record<
  UpdateRule,
  (old: Element, s: Scalars) => { m: number; v?: number; d: number }
> = {
  adamw(old, s) {
    const m = Math.fround(s.beta1 * old.m + s.gain1 * old.g);
    const v = Math.fround(s.beta2 * old.v + s.gain2 * old.g * old.g);
    return { m, v, d: bounded(m, Math.sqrt(v) * s.rootCorrection + s.eps, s.slope) };
  },
  sgd(old, s) {
    const g = old.g + s.coupledDecay * old.w;
    const m = s.beta1 * old.m + g;
    return { m, d: s.momentumGain * m + s.gradGain * g };
  },
  lion: ({ m, g }, s) => ({
    m: s.beta2 * m + s.gain2 * g,
    d: Number.isFinite(g) ? Math.sign(s.beta1 * m + s.gain1 * g) : NaN,
  }),
  factored(old, s) {
    const m = s.beta1 * old.m + s.gain1 * old.g;
    return { m, d: bounded(m, old.f + s.eps, s.slope) };
  },
  adafactor(old, s) {
    const m = s.beta1 * old.m + s.gain1 * old.g * old.f;
    return { m, d: m };
  },
};

const endings = { codes: '', scales: 'Scales', maxima: 'Maxima' };

/** The weights as f32, however they are stored. */
export function masterWeights(
  spec: OptimizerStepSpec,
  { param, correction }: Arrays,
): ArrayLike<number> {
  return spec.weights === 'f32' ? param : merge(spec, { high: param, correction }).y;
}

/** Weights as the operands `param` and, if split, `correction`. */
export function storedWeights(spec: OptimizerStepSpec, weights: ArrayLike<number>): Arrays {
  if (spec.weights === 'f32') return { param: weights };
  const { high, correction } = split(spec, { x: weights });
  return { param: high, correction };
}

/** The new weights and moments, before they are stored. */
export function freshValues(spec: OptimizerStepSpec, inputs: Arrays, given: Scalars) {
  const { grad, rowFactors, colFactors, mScales } = inputs;
  const { state, safeguards } = spec;
  const scalars = withSlope(spec, given);
  const polar = state === 'polar4' || state === 'polar3';
  const [rows, cols] = spec.shape.slice(-2);
  const codecs = stateCodecs(spec);
  const [oldM, oldV] = momentsOf(spec.rule).map((moment) =>
    codecs[moment].decode(
      Object.fromEntries(
        Object.entries(endings).map(([part, ending]) => [part, inputs[moment + ending]]),
      ),
    ),
  );
  const oldW = masterWeights(spec, inputs);
  const [m, v] = [new Float32Array(grad.length), new Float32Array(grad.length)];
  const w = tabulate(grad.length, (i) => {
    const row = Math.floor(i / cols);
    const f = rowFactors
      ? rowFactors[row] * colFactors[Math.floor(row / rows) * cols + (i % cols)]
      : 1;
    const idle = safeguards && state !== 'f32' && grad[i] === 0;
    const damped =
      idle &&
      !polar &&
      Math.abs(oldM[i]) <= scalars.idleLevel * mScales[Math.floor(i / stateBlockSize[state])];
    const fresh = rules[spec.rule](
      { w: oldW[i], g: grad[i], m: oldM[i] * (damped ? scalars.idleGain : 1), v: oldV?.[i], f },
      scalars,
    );
    [m[i], v[i]] = [fresh.m, fresh.v ?? 0];
    return scalars.decay * oldW[i] - (idle && polar ? 0 : scalars.stepSize * fresh.d);
  });
  return { w, m, v };
}

export function optimizerStep(spec: OptimizerStepSpec, inputs: Arrays, scalars: Scalars): Arrays {
  const fresh = freshValues(spec, inputs, scalars);
  const outputs = storedWeights(spec, fresh.w);
  const codecs = stateCodecs(spec);
  for (const moment of momentsOf(spec.rule)) {
    for (const [part, values] of Object.entries(codecs[moment].encode(fresh[moment]))) {
      outputs[moment + endings[part as keyof typeof endings]] = values;
    }
  }
  return outputs;
}

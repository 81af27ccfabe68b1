// Steps a tensor with the `optimizer-step` kernel. Where the weights or moments are in a format
// that the kernel does not know, they are decoded for its f32 form and encoded again afterwards.
import {
  assign,
  badInput,
  compute,
  dispose,
  type FloatType,
  lazy,
  momentsOf,
  type OptimizerStepSpec,
  type SplitFormat,
  splitFormatOfWeights,
  type StateFormat,
  stateOperands,
  type StoredWeights,
  type Tensor,
} from '@lowbit/core';
import { type Codec, floatCodec } from './codecs/codec.ts';
import { launchStep, undoIfSkipped, undoneIfSkipped, unlessSkipped } from './gate.ts';
import type { Some, StepContext, Stepper } from './method.ts';
import type { Rule } from './rules.ts';
import { idleDecay } from './safeguards.ts';
import type { Settings } from './settings.ts';
import { writeSplitWeights } from './weights.ts';

export type StorageSettings = Some<'quantize' | 'codecs'>;
export const storageDefaults: StorageSettings = { quantize: 'auto', codecs: {} };
export type LowBitSettings = StorageSettings & Some<'safeguards'>;
export const lowBitDefaults: LowBitSettings = { ...storageDefaults, safeguards: true };
export const floatWeightKinds = ['f32', 'split'] as const;

/** Whether a tensor's state is quantized, given what the paper does with such a tensor. */
export function isQuantized({ quantize }: Some<'quantize'>, byDefault: boolean): boolean {
  return quantize === 'auto' ? byDefault : quantize;
}

/** For the methods in which the weights' storage decides whether the state is quantized. */
export function checkStoredAs(
  name: string,
  weights: StoredWeights,
  { quantize = 'auto' }: Partial<Settings>,
): void {
  if (quantize !== (weights.kind === 'f32')) return;
  const stored = quantize ? 'is f32' : 'is not f32';
  throw badInput(
    `quantize is ${quantize}, but parameter ${name} ${stored}: give storeWeights the same option`,
  );
}

interface Moments {
  readonly format: string;
  readonly kernelFormat: StateFormat;
  /** Runs `launch` on the kernel's operands for the moments. */
  update(context: StepContext<unknown>, launch: (operands: Record<string, Tensor>) => void): void;
}

type Writable<T> = { -readonly [Key in keyof T]: T[Key] };

type Names = readonly ('m' | 'v')[];

/** Both kinds of moments keep their tensors in `state`. */
function fusedMoments(
  { device, shape }: Tensor,
  names: Names,
  format: StateFormat,
  state: Record<string, Tensor>,
): Moments {
  for (const [name, { length, dtype }] of Object.entries(stateOperands(format, shape, names))) {
    state[name] = device.zeros([length], dtype);
  }
  return { format, kernelFormat: format, update: (_, launch) => launch(state) };
}

function codedMoments(
  { device, shape }: Tensor,
  names: Names,
  codecs: Settings['codecs'],
  state: Record<string, Tensor>,
): Moments {
  const coded = names.map((name) => {
    const codec: Codec = codecs[name] ?? floatCodec;
    return { name, codec, parts: codec.encode(device.zeros(shape), { seed: 0 }) };
  });
  const publish = () => {
    for (const { name, parts } of coded) {
      for (const [part, tensor] of Object.entries(parts)) state[`${name}.${part}`] = tensor;
    }
  };
  publish();
  return {
    format: coded.map(({ codec }) => codec.name).join(' and '),
    kernelFormat: 'f32',
    update(context, launch) {
      const values = coded.map(({ codec, parts }) => codec.decode(parts, shape));
      launch(Object.fromEntries(names.map((name, i) => [name, values[i]])));
      coded.forEach((moment, i) => {
        const old = moment.parts;
        moment.parts = device.keep(moment.codec.encode(values[i], context.random(moment.name)));
        for (const part in old) undoIfSkipped(context, moment.parts[part], old[part]);
        dispose(old);
      });
      publish();
    },
  };
}

/** Runs `update` on the weights as f32, and stores the result. */
export function updateAsF32(
  weights: StoredWeights,
  context: StepContext<unknown>,
  update: (values: Tensor) => void,
): void {
  const values = weights.masterValues();
  update(values);
  if (!weights.is('split')) return;
  undoneIfSkipped(context, Object.values(weights.parts), () =>
    writeSplitWeights(weights.data, values),
  );
}

export interface RuleStepperOptions {
  /** Unless there are `codecs`. */
  format: StateFormat;
  codecs?: Settings['codecs'];
}

/** For the rules that divide by nothing. */
const unbounded = { slope: 0 };

export function ruleStepper<S extends Partial<Settings>>(
  weights: StoredWeights,
  rule: Rule<S>,
  { format, codecs = {} }: RuleStepperOptions,
): Stepper<S> {
  const { main } = weights;
  const names = momentsOf(rule.name);
  if (codecs.v && !names.includes('v')) throw badInput(`${rule.name} has no moment v for codecs.v`);
  const state = { ...rule.state };
  const moments =
    codecs.m || codecs.v
      ? codedMoments(main, names, codecs, state)
      : fusedMoments(main, names, format, state);
  const split = weights.is('split') ? splitFormatOfWeights(weights.data) : undefined;
  const { kernelFormat } = moments;
  const idleScalars = idleDecay(kernelFormat);
  const hasZeroVariance = rule.name === 'adamw' && /^(block8|companded)/.test(kernelFormat);
  const launchOf = (grad: FloatType, context: StepContext<S>, fusedSplit?: SplitFormat) => {
    const { settings, batches } = context;
    const safeguards = kernelFormat !== 'f32' && settings.safeguards;
    const { varianceFloor = 'auto', beta1 = 0, beta2 = 0 } = settings;
    const floor = varianceFloor === 'auto' ? safeguards : varianceFloor;
    const idle = safeguards && idleScalars(rule.name === 'lion' ? beta2 : beta1, context.calls);
    const scalarsAt = (step: number) => {
      const scalars = rule.scalars(settings, step, batches);
      return idle
        ? Object.assign(scalars, idle, 'slope' in scalars ? undefined : unbounded)
        : scalars;
    };
    const spec: Writable<OptimizerStepSpec> = {
      op: 'optimizer-step',
      rule: rule.name,
      shape: rule.shape ?? main.shape,
      weights: fusedSplit ? 'split' : 'f32',
      grad,
      state: kernelFormat,
    };
    if (fusedSplit) spec.split = fusedSplit;
    if (floor && hasZeroVariance) spec.varianceFloor = true;
    if (safeguards) spec.safeguards = true;
    return { spec, scalarsAt };
  };
  const isOneLaunch = !rule.prepare && !codecs.m && !codecs.v && (split ?? weights.is('f32'));
  const correction = weights.is('split') ? weights.data.correction : undefined;
  return {
    format: `${rule.name}, ${moments.format}`,
    fused: isOneLaunch
      ? {
          kind: [rule.name, kernelFormat, main.dtype, correction?.dtype].join(),
          operands: { param: main, ...(correction && { correction }), ...state },
          launchOf: (grad, context) => launchOf(grad, context, split),
        }
      : undefined,
    state,
    quantized: moments.format !== 'f32',
    step(grad, context) {
      const { operands, gain } = rule.prepare?.(grad, context) ?? {};
      const fusedSplit = gain ? undefined : split;
      const { spec, scalarsAt } = launchOf(grad.dtype as FloatType, context, fusedSplit);
      moments.update(context, (stored) => {
        if (fusedSplit && weights.is('split')) {
          const { high: param, correction } = weights.data;
          const all = { param, correction, grad, ...stored, ...operands };
          return launchStep(main.device, context, spec, all, scalarsAt);
        }
        updateAsF32(weights, context, (values) => {
          const param = gain ? compute(values) : values;
          launchStep(
            main.device,
            context,
            spec,
            { param, grad, ...stored, ...operands },
            scalarsAt,
          );
          if (!gain) return;
          const moved = lazy(param).sub(values).mulAdd(gain.reshape([]), values);
          assign(values, unlessSkipped(context, moved, values));
        });
      });
    },
  };
}

/** The options of a tensor that has the paper's `format` if `quantized`, and else f32 state. */
export function storageOf(
  settings: StorageSettings,
  quantized: boolean,
  format: StateFormat,
): RuleStepperOptions {
  return quantized ? { format, codecs: settings.codecs } : { format: 'f32' };
}

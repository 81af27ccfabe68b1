// The choices of `lowbit eval --method` and `--attention`, and how each is put on a model.
import { type AttentionMethod, attentionMethods } from '@lowbit/attention';
import { badInput, checkChoice, type Tensor } from '@lowbit/core';
import { param, type Params, type ParamSpecs, resolveParams } from '@lowbit/core/params';
import { inferenceRecipeNamed, inferenceRecipeNames } from '@lowbit/fqt';
import { checkName } from '@lowbit/fqt/options';
import type { Model } from '@lowbit/models/shared';
import {
  calibrateMamba2,
  chooseAttentionMethods,
  mergeLora,
  quantizeLayers,
  quantizeMamba2,
  setAttentionMethod,
  stampLayers,
} from '@lowbit/nn';

interface Method<S extends Params = Params> {
  /** Its keys of `--set`. */
  readonly settings: ParamSpecs<S>;
  /** Whether `apply` needs samples. */
  calibrates?(settings: S): boolean;
  /** About how many tokens they should have. */
  calibrationTokens?(settings: S): number;
  /** Each sample is the ids `[1, tokens]` of one sequence. */
  apply(model: Model, settings: S, samples: readonly Tensor[]): unknown;
}

const defineMethod = <S extends Params>(method: Method<S>) => method as Method;

const stamp = defineMethod({
  settings: {
    transform: param.choice('haar', 'dct', 'none'),
    highRows: param.integer(64, 0, 2 ** 20),
    weightBits: param.choice('4', '8'),
    hadamardBlock: param.integer(0, 0, 2 ** 20),
    smoothing: param.flag(false),
  },
  calibrates: ({ smoothing }) => smoothing,
  apply(model, { transform, highRows, weightBits, hadamardBlock, smoothing }, samples) {
    if (model.kind !== 'language-model')
      throw badInput("stamp mixes a sequence's tokens, and a classifier's batches have padding");
    stampLayers(model, {
      layers: model.linearLayers,
      exemptFirst: true,
      transform,
      highRows,
      weightBits: weightBits === '4' ? 4 : 8,
      hadamardBlock: hadamardBlock || undefined,
      samples: smoothing ? samples : undefined,
    });
  },
});

const ssdi8 = defineMethod({
  settings: {
    weightBits: param.choice('8', '4'),
    scan: param.choice('i8', 'i8-inputs', 'f32'),
    scaleAxes: param.choice('head-channel', 'head', 'channel', 'none'),
    correction: param.real(0.15),
    // Its scales are static, so they must have seen the rare large values.
    calibrationTokens: param.integer(16384, 2, 2 ** 30),
  },
  calibrates: () => true,
  calibrationTokens: ({ calibrationTokens }) => calibrationTokens,
  async apply(model, { weightBits, scan, scaleAxes, correction }, samples) {
    const calibration = await calibrateMamba2(mergeLora(model), samples, {
      weightBits: weightBits === '4' ? 4 : 8,
      scan,
      scaleAxes: scaleAxes === 'head-channel' ? undefined : scaleAxes,
      correction,
    });
    await quantizeMamba2(model, calibration);
  },
});

/** The recipes, and then the methods that quantize a trained model. */
const methods: Readonly<Record<string, Method>> = {
  ...Object.fromEntries(
    inferenceRecipeNames.map((name): [string, Method] => [
      name,
      { settings: {}, apply: (model) => quantizeLayers(model, inferenceRecipeNamed(name)) },
    ]),
  ),
  stamp,
  ssdi8,
};

const usualCalibrationTokens = 2048;

const adaptiveAttention = 'sage-auto';

export interface MethodRequest {
  method: string;
  attention: string;
  set?: Params;
}

/** Checks the request now. `apply` gives what it chose, for the result. */
export function planMethods({ method: name, attention, set = {} }: MethodRequest) {
  checkName('the method', name, Object.keys(methods));
  checkChoice('--attention', attention, [...attentionMethods, adaptiveAttention]);
  const method = methods[name];
  const keys = Object.keys(method.settings);
  for (const key of Object.keys(set)) {
    if (keys.length === 0) throw badInput(`${name} has no settings, so it cannot take ${key}`);
    checkChoice(`a setting of ${name}`, key, keys);
  }
  const settings = resolveParams(method.settings, set);
  const adapts = attention === adaptiveAttention;
  return {
    calibrates: adapts || (method.calibrates?.(settings) ?? false),
    calibrationTokens: method.calibrationTokens?.(settings) ?? usualCalibrationTokens,
    async apply(model: Model, samples: readonly Tensor[]) {
      await method.apply(model, settings, samples);
      const attentionByLayer = adapts ? await chooseAttentionMethods(model, samples) : undefined;
      if (!adapts && attention !== 'f32') setAttentionMethod(model, attention as AttentionMethod);
      return { method: name, settings, attention, attentionByLayer };
    },
  };
}

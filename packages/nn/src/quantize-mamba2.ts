// SSDi8 on a model's Mamba-2 blocks.
import { badInput, compute, dispose, type Tensor } from '@lowbit/core';
import { checkArity } from '@lowbit/fqt/options';
import type { Calibration, Mamba2CalibrationOptions } from '@lowbit/sequence';
import { Block } from '@lowbit/sequence/ssdi8/block';
import {
  calibrateBlocks,
  calibrationSettings,
  readBlocks,
} from '@lowbit/sequence/ssdi8/calibrate-stack';
import { checkNoAdapter } from './adapters.ts';
import { dropInferenceForms, InferenceForm, observe } from './inference.ts';
import { Mamba2Block } from './layers/mamba2.ts';
import { checkModule, type Module } from './module.ts';
import type { Input, Parameter, Variable } from './variable.ts';

type NamedLayer = readonly [name: string, layer: Mamba2Block];

/** One calibration holds them all, so they must be alike. */
function mambaLayersOf(model: Module): NamedLayer[] {
  checkModule(model);
  const found = [...model.modules()].filter(
    (pair): pair is [string, Mamba2Block] => pair[1] instanceof Mamba2Block,
  );
  if (found.length === 0) throw badInput('the model has no Mamba2Block');
  const [[firstName, first]] = found;
  const sizesOf = ({ sizes, mixer }: Mamba2Block) => JSON.stringify([sizes, mixer.D.shape]);
  for (const [name, layer] of found) {
    if (sizesOf(layer) !== sizesOf(first) || layer.mixer.D.device !== first.mixer.D.device)
      throw badInput(`${name} must have the sizes and the device of ${firstName}`);
    for (const part of ['in_proj', 'out_proj'] as const)
      checkNoAdapter(`${name && `${name}.`}mixer.${part}`, layer.mixer[part]);
  }
  return found;
}

/** The block with its weights as they are at the call, folded and rotated for SSDi8. */
async function foldedBlockOf({ norm, mixer, sizes, constants }: Mamba2Block): Promise<Block> {
  const { device } = norm.weight;
  const [channels, , kernelSize] = mixer.conv1d.weight.shape;
  const copy = (parameter: Parameter) => compute(parameter.lazy);
  const { perHead, ...weights } = device.keep(
    device.scope(() => ({
      perHead: [mixer.A_log, mixer.D, mixer.dt_bias].map(copy),
      norm: copy(norm.weight),
      inProjection: copy(mixer.in_proj.weight),
      convolution: copy(mixer.conv1d.weight).reshape([channels, kernelSize]),
      convolutionBias: mixer.conv1d.bias ? copy(mixer.conv1d.bias) : device.zeros([channels]),
      gateNorm: copy(mixer.norm.weight),
      outProjection: copy(mixer.out_proj.weight),
      inBias: mixer.in_proj.bias && copy(mixer.in_proj.bias),
      outBias: mixer.out_proj.bias && copy(mixer.out_proj.bias),
    })),
  );
  try {
    const [aLog, skip, dtBias] = await Promise.all(perHead.map((values) => values.read()));
    const a = Array.from(aLog, (value) => -Math.exp(value));
    return device.scope(() => {
      const block = new Block(device, { ...weights, a, skip, dtBias }, { ...sizes, ...constants });
      device.keep(block.tensors);
      return block;
    });
  } finally {
    dispose(perHead, weights);
  }
}

/** All of them, or none. */
async function foldedBlocksOf(layers: readonly NamedLayer[]): Promise<Block[]> {
  const outcomes = await Promise.allSettled(layers.map(([, layer]) => foldedBlockOf(layer)));
  const blocks = outcomes.flatMap((each) => (each.status === 'fulfilled' ? [each.value] : []));
  const failure = outcomes.find((each) => each.status === 'rejected');
  if (!failure) return blocks;
  for (const block of blocks) block.dispose();
  throw failure.reason;
}

/** Fills `inputs` with what each block reads, but for a block that reads the output of the one before. */
function captureInputs(
  model: Module,
  samples: readonly Input[],
  named: readonly NamedLayer[],
  inputs: Tensor[][],
): void {
  const layers = named.map(([, layer]) => layer);
  const outputs: Variable[] = [];
  const reached = new Set<Mamba2Block>();
  observe(model, samples, layers, (layer, input, output) => {
    const index = layers.indexOf(layer);
    reached.add(layer);
    outputs[index] = output;
    if (input !== outputs[index - 1])
      (inputs[index] ??= []).push(input.device.keep(compute(input.lazy)));
  });
  const missed = named.find(([, layer]) => !reached.has(layer));
  if (missed) throw badInput(`no sample reaches ${missed[0]}`);
}

/**
 * Measures SSDi8's scales and integer weights for every `Mamba2Block`, while `model` predicts the
 * samples. The model stays as it is: give the result to {@link quantizeMamba2}, or save it.
 */
export async function calibrateMamba2(
  model: Module,
  samples: readonly Input[],
  options: Mamba2CalibrationOptions = {},
): Promise<Calibration> {
  checkArity('calibrateMamba2', arguments.length, 3);
  const layers = mambaLayersOf(model);
  const settings = calibrationSettings('calibrateMamba2', options, layers.length);
  if (layers.some(([, { cache }]) => cache))
    throw badInput('the model has a cache, which the samples would enter: dispose that first');
  const inputs: [Tensor[], ...Tensor[][]] = [[]];
  let blocks: Block[] = [];
  try {
    captureInputs(model, samples, layers, inputs);
    blocks = await foldedBlocksOf(layers);
    return await calibrateBlocks(blocks, inputs, settings);
  } finally {
    dispose(inputs);
    for (const block of blocks) block.dispose();
  }
}

/** Runs every `Mamba2Block` in SSDi8 from now on, for inference. A calibration that is refused changes nothing. */
export async function quantizeMamba2<M extends Module>(
  model: M,
  calibration: Calibration,
): Promise<M> {
  checkArity('quantizeMamba2', arguments.length, 2);
  const layers = mambaLayersOf(model);
  const { device } = layers[0][1].norm.weight;
  const blocks = await foldedBlocksOf(layers);
  let forms;
  try {
    forms = device.scope(() => readBlocks(blocks, calibration));
  } catch (error) {
    for (const block of blocks) block.dispose();
    throw error;
  }
  for (const [index, [name, layer]] of layers.entries()) {
    const [block, quantized] = [blocks[index], forms[index]];
    block.dropFloatProjections();
    dropInferenceForms(layer);
    for (const linear of [layer.mixer.in_proj, layer.mixer.out_proj]) linear.useRecipe(undefined);
    layer.inference = new InferenceForm(name, layer, {
      method: 'SSDi8',
      tensors: {
        ...quantized,
        convolution: block.convolution,
        biases: block.biases,
        scan: block.ssd.tensors,
      },
      settings: { ...layer.sizes, correctAfter: quantized.correction?.place },
      forward: (u) => block.forward(u, quantized, {}, layer.cache),
      dispose() {
        block.dispose();
        dispose(quantized);
      },
    });
  }
  return model;
}

// The calibration of a model's Mamba-2 blocks: making it, and reading it back.
import {
  badInput,
  checkChoice,
  checkFlag,
  checkInteger,
  checkList,
  checkNumber,
  checkOptions,
  compute,
  dispose,
  type Tensor,
} from '@lowbit/core';
import {
  type Block,
  type CorrectionPlace,
  correctionPlaces,
  type QuantizedBlock,
  type ScanKind,
  scanKinds,
} from './block.ts';
import { channelMeans, measureBlock } from './calibrate-block.ts';
import {
  type Calibration,
  CalibrationReader,
  hostFloats,
  writeCalibration,
} from './calibration.ts';
import type { WeightBits } from './projection.ts';
import { calibrationOptionNames, type SsdCalibrationOptions } from './ssd.ts';

/** Options of `Mamba2.calibrate` and `calibrateMamba2`. */
export interface Mamba2CalibrationOptions extends SsdCalibrationOptions {
  /** 8, the default, rounds weights to nearest. 4 uses GPTQ, in groups of 128. */
  weightBits?: WeightBits;
  /**
   * `i8`, the default, is SSDi8's integer scan. The others are the paper's baselines, whose scan is in
   * f32: `i8-inputs` rounds x, B and C with one scale each, and `f32` rounds nothing in it.
   */
  scan?: ScanKind;
  /** How much of the error in each channel's mean is taken back, from 0 to 1. Default 0.15. */
  correction?: number;
  /** Default `outProjection`. */
  correctAfter?: CorrectionPlace;
  /** The indices of the blocks to correct. Default all. */
  correctedBlocks?: readonly number[];
}

const format = 'lowbit-ssdi8-blocks';
const optionNames = [
  'weightBits',
  'scan',
  'correction',
  'correctAfter',
  'correctedBlocks',
  ...calibrationOptionNames,
] as const;

/** Checks the options for `count` blocks, and fills in their defaults. */
export function calibrationSettings(
  subject: string,
  options: Mamba2CalibrationOptions,
  count: number,
) {
  checkOptions(subject, options, optionNames);
  const indices = Array.from({ length: count }, (_, index) => index);
  const { weightBits = 8, correction = 0.15, correctAfter = 'outProjection' } = options;
  const { correctedBlocks = indices, scaleAxes, runningStates = true } = options;
  checkChoice('weightBits', weightBits, [4, 8]);
  const { scan = 'i8' } = options;
  checkChoice('scan', scan, scanKinds);
  const unused = calibrationOptionNames.find((name) => options[name] !== undefined);
  if (scan !== 'i8' && unused) throw badInput(`${unused} is for the scan i8, not ${scan}`);
  checkChoice('correctAfter', correctAfter, correctionPlaces);
  checkFlag('runningStates', runningStates);
  checkList('correctedBlocks', correctedBlocks);
  for (const index of correctedBlocks) checkInteger('a block', index, 0, count - 1);
  checkNumber('correction', correction, 0, 1);
  const strengths = indices.map((index) => (correctedBlocks.includes(index) ? correction : 0));
  return { weightBits, scan, correctAfter, strengths, scaleAxes, runningStates };
}

/** What ties a calibration to its blocks. */
function identityOf(blocks: readonly Block[]) {
  const fingerprints = blocks.map(({ ssd }, index) => [`${index}.fingerprint`, ssd.fingerprint]);
  return { blocks: blocks.length, ...blocks[0].ssd.sizes, ...Object.fromEntries(fingerprints) };
}

/** Replaces each tensor with the block's result for it. */
export function advance(values: Tensor[], block: Block, quantized?: QuantizedBlock): void {
  for (const [index, input] of values.entries()) {
    values[index] = block.forward(input, quantized);
    input.dispose();
  }
}

/**
 * `inputs` has the samples that the first block reads, and those of any later block that does not
 * read the output of the one before it. They must belong to no scope, and are freed.
 */
export async function calibrateBlocks(
  blocks: readonly Block[],
  inputs: readonly [Tensor[], ...(Tensor[] | undefined)[]],
  settings: ReturnType<typeof calibrationSettings>,
): Promise<Calibration> {
  const { weightBits, scan, correctAfter: place, strengths } = settings;
  const [{ device }] = inputs[0];
  const tensors = {};
  const trials: QuantizedBlock[] = [];
  let exact: Tensor[] = [];
  let rounded: Tensor[] = [];
  try {
    // What follows must not belong to a scope that the caller has open.
    await device.finish();
    for (const [index, block] of blocks.entries()) {
      const samples = inputs[index];
      if (samples) {
        dispose(exact, rounded);
        exact = samples;
        rounded = device.scope(() => samples.map((sample) => compute(sample)));
      }
      const own = await measureBlock(block, exact, `${index}.`, settings);
      const reader = new CalibrationReader(writeCalibration(format, {}, own), format);
      const trial = device.scope(() => block.read(reader, `${index}.`, weightBits, scan));
      trials.push(trial);
      const wanted = await channelMeans(block, exact, place);
      const found = await channelMeans(block, rounded, place, trial);
      const bias = Float32Array.from(wanted, (mean, i) => strengths[index] * (mean - found[i]));
      trial.correction = { place, bias: device.tensor(bias) };
      advance(exact, block);
      advance(rounded, block, trial);
      dispose(trials.pop());
      Object.assign(tensors, own, { [`${index}.correction`]: hostFloats(bias) });
    }
  } finally {
    dispose(inputs, rounded, trials);
  }
  return writeCalibration(
    format,
    { ...identityOf(blocks), weightBits, correctAfter: place, ...(scan !== 'i8' && { scan }) },
    tensors,
  );
}

/** Uploads each block's integer form. Call it inside a scope. */
export function readBlocks(blocks: readonly Block[], calibration: Calibration): QuantizedBlock[] {
  const reader = new CalibrationReader(calibration, format);
  reader.expect(identityOf(blocks));
  const bits = reader.choice('weightBits', [4, 8] as const);
  const place = reader.choice('correctAfter', correctionPlaces);
  const scan = reader.choice('scan', scanKinds, 'i8');
  return blocks.map((block, index) => {
    const bias = reader.tensor(`${index}.correction`, 'f32', [block.channelsAt(place)]);
    const correction = { place, bias: block.convolution.bias.device.upload(bias) };
    return { ...block.read(reader, `${index}.`, bits, scan), correction };
  });
}

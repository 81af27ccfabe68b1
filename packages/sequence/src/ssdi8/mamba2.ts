import {
  badInput,
  checkChoice,
  checkInteger,
  compute,
  type Device,
  dispose,
  type Tensor,
} from '@lowbit/core';
import { checkSamples, floatsOfShape } from '../checks.ts';
import {
  Block,
  type BlockSizes,
  type BlockWeights,
  type CorrectionPlace,
  correctionPlaces,
  type QuantizedBlock,
} from './block.ts';
import { channelMeans, measureBlock } from './calibrate-block.ts';
import {
  type Calibration,
  CalibrationReader,
  hostFloats,
  writeCalibration,
} from './calibration.ts';
import type { WeightBits } from './projection.ts';
import type { SsdCalibrationOptions } from './ssd.ts';

export interface Mamba2CalibrationOptions extends SsdCalibrationOptions {
  /** 8, the default, rounds weights to nearest. 4 uses GPTQ, in groups of 128. */
  weightBits?: WeightBits;
  /** How much of the error in each channel's mean is taken back, from 0 to 1. Default 0.15. */
  correction?: number;
  /** Default `outProjection`. */
  correctAfter?: CorrectionPlace;
  /** The indices of the blocks to correct. Default all. */
  correctedBlocks?: readonly number[];
}

const format = 'lowbit-ssdi8-blocks';

/** Residual Mamba-2 blocks for prefill: in f32, and once calibrated as W8A8 or W4A8 around SSDi8. */
export class Mamba2 {
  readonly #device: Device;
  readonly #blocks: Block[] = [];
  #quantized?: QuantizedBlock[];

  /** It keeps copies of the weights. */
  constructor(device: Device, blocks: readonly BlockWeights[], sizes: BlockSizes = {}) {
    if (!(blocks?.length > 0)) throw badInput('Mamba2 needs a list of one or more blocks');
    this.#device = device;
    try {
      for (const [index, weights] of blocks.entries()) {
        device.scope(() => {
          this.#blocks.push(new Block(weights, sizes));
          device.keep(this.#blocks[index].tensors);
        });
        checkChoice(`the features of block ${index}`, this.#blocks[index].features, [
          this.#features,
        ]);
      }
    } catch (error) {
      this.dispose();
      throw error;
    }
  }

  /** `[batch, tokens, features]` to f32 of that shape; by default in 8 bits once calibrated. */
  forward(u: Tensor, options: { precision?: 'f32' | 'i8' } = {}): Tensor {
    const { precision = this.#quantized ? 'i8' : 'f32' } = options;
    checkChoice('precision', precision, ['f32', 'i8']);
    if (precision === 'i8' && !this.#quantized) {
      throw badInput('8-bit blocks need scales: call calibrate or load');
    }
    const quantized = precision === 'i8' ? this.#quantized : undefined;
    return this.#device.scope(() => {
      const values = [this.#copied('u', u)];
      this.#blocks.forEach((block, index) => advance(values, block, quantized?.[index]));
      return values[0];
    });
  }

  /**
   * Quantizes the blocks on samples like the input of `forward`, uses the result from now on, and
   * gives it to be saved. Each block's mean is corrected on the outputs of the corrected ones before it.
   */
  async calibrate(samples: readonly Tensor[], options: Mamba2CalibrationOptions = {}) {
    const { weightBits = 8, correction = 0.15, correctAfter: place = 'outProjection' } = options;
    const { correctedBlocks = [...this.#blocks.keys()] } = options;
    checkSamples(samples);
    checkChoice('weightBits', weightBits, [4, 8]);
    checkChoice('correctAfter', place, correctionPlaces);
    for (const index of correctedBlocks) checkInteger('a block', index, 0, this.#blocks.length - 1);
    if (!(correction >= 0 && correction <= 1)) {
      throw badInput(`correction must be from 0 to 1, not ${correction}`);
    }
    const device = this.#device;
    const [exact, rounded] = device.scope(() =>
      [0, 1].map(() => samples.map((sample) => this.#copied('a sample', sample))),
    );
    const tensors = {};
    const trials: QuantizedBlock[] = [];
    try {
      for (const [index, block] of this.#blocks.entries()) {
        const own = await measureBlock(block, exact, `${index}.`, { ...options, weightBits });
        const reader = new CalibrationReader(writeCalibration(format, {}, own), format);
        const trial = device.scope(() => block.read(reader, `${index}.`, weightBits));
        trials.push(trial);
        const wanted = await channelMeans(block, exact, place);
        const found = await channelMeans(block, rounded, place, trial);
        const strength = correctedBlocks.includes(index) ? correction : 0;
        const bias = Float32Array.from(wanted, (mean, i) => strength * (mean - found[i]));
        trial.correction = { place, bias: device.tensor(bias) };
        advance(exact, block);
        advance(rounded, block, trial);
        dispose(trials.pop());
        Object.assign(tensors, own, { [`${index}.correction`]: hostFloats(bias) });
      }
    } finally {
      dispose(exact, rounded, trials);
    }
    const settings = { ...this.#settings, weightBits, correctAfter: place };
    const calibration = writeCalibration(format, settings, tensors);
    this.load(calibration);
    return calibration;
  }

  /** Uses a calibration of these blocks. One that is refused changes nothing. */
  load(calibration: Calibration): void {
    const reader = new CalibrationReader(calibration, format);
    reader.expect(this.#settings);
    const bits = reader.choice('weightBits', [4, 8] as const);
    const place = reader.choice('correctAfter', correctionPlaces);
    const quantized = this.#device.scope(() =>
      this.#blocks.map((block, index) => {
        const bias = reader.tensor(`${index}.correction`, 'f32', [block.channelsAt(place)]);
        const correction = { place, bias: this.#device.upload(bias) };
        return { ...block.read(reader, `${index}.`, bits), correction };
      }),
    );
    dispose(this.#quantized);
    this.#quantized = this.#device.keep(quantized);
  }

  dispose(): void {
    for (const block of this.#blocks) block.dispose();
    dispose(this.#quantized);
  }

  get #features(): number {
    return this.#blocks[0].features;
  }

  get #settings() {
    const [{ ssd }] = this.#blocks;
    const fingerprints = this.#blocks.map((block, index) => [
      `${index}.fingerprint`,
      block.ssd.fingerprint,
    ]);
    return { blocks: this.#blocks.length, ...ssd.sizes, ...Object.fromEntries(fingerprints) };
  }

  #copied(name: string, u: Tensor): Tensor {
    return compute(floatsOfShape(name, u, ['batch', 'tokens', this.#features]));
  }
}

/** Replaces each tensor with the block's result for it. */
function advance(values: Tensor[], block: Block, quantized?: QuantizedBlock): void {
  for (const [index, input] of values.entries()) {
    values[index] = block.forward(input, quantized);
    input.dispose();
  }
}

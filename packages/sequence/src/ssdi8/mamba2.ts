import {
  badInput,
  checkArguments,
  checkChoice,
  checkDevice,
  checkInteger,
  checkList,
  checkNumber,
  checkOptions,
  compute,
  type Device,
  dispose,
  type Tensor,
} from '@lowbit/core';
import { checkSamples, floatsOn } from '../checks.ts';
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
import { CalibrationSlot } from './calibration-slot.ts';
import type { WeightBits } from './projection.ts';
import { calibrationOptionNames, sizeNames, type SsdCalibrationOptions } from './ssd.ts';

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
const optionNames = [
  'weightBits',
  'correction',
  'correctAfter',
  'correctedBlocks',
  ...calibrationOptionNames,
] as const;

/** Residual Mamba-2 blocks for prefill: in f32, and once calibrated as W8A8 or W4A8 around SSDi8. */
export class Mamba2 {
  readonly #device: Device;
  readonly #blocks: Block[] = [];
  readonly #slot: CalibrationSlot<QuantizedBlock[]>;

  /** It keeps copies of the weights. */
  constructor(device: Device, blocks: readonly BlockWeights[], sizes: BlockSizes = {}) {
    checkArguments('new Mamba2(device, blocks, sizes)', arguments, 3);
    checkDevice(device);
    checkOptions('Mamba2', sizes, sizeNames);
    if (!Array.isArray(blocks) || blocks.length === 0)
      throw badInput('Mamba2 needs a list of one or more blocks');
    this.#device = device;
    this.#slot = new CalibrationSlot(
      device,
      (calibration) => this.#upload(calibration),
      () => this.#blocks.forEach((block) => block.dispose()),
    );
    try {
      for (const [index, weights] of blocks.entries()) {
        device.scope(() => {
          this.#blocks.push(new Block(device, weights, sizes));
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
    checkArguments('forward(u, options)', arguments, 2);
    checkOptions('forward', options, ['precision']);
    const calibrated = this.#slot.scales;
    const { precision = calibrated ? 'i8' : 'f32' } = options;
    checkChoice('precision', precision, ['f32', 'i8']);
    if (precision === 'i8' && !calibrated) {
      throw badInput('8-bit blocks need scales: call calibrate or load');
    }
    const quantized = precision === 'i8' ? calibrated : undefined;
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
    checkArguments('calibrate(samples, options)', arguments, 2);
    checkOptions('calibrate', options, optionNames);
    const { weightBits = 8, correction = 0.15, correctAfter: place = 'outProjection' } = options;
    const { correctedBlocks = [...this.#blocks.keys()] } = options;
    checkSamples(samples);
    checkChoice('weightBits', weightBits, [4, 8]);
    checkChoice('correctAfter', place, correctionPlaces);
    checkList('correctedBlocks', correctedBlocks);
    for (const index of correctedBlocks) checkInteger('a block', index, 0, this.#blocks.length - 1);
    checkNumber('correction', correction, 0, 1);
    const strengths = this.#blocks.map((_, index) =>
      correctedBlocks.includes(index) ? correction : 0,
    );
    return this.#slot.calibrate(() =>
      this.#measure(samples, { ...options, weightBits }, place, strengths),
    );
  }

  /** Uses a calibration of these blocks. One that is refused changes nothing. */
  load(calibration: Calibration): void {
    checkArguments('load(calibration)', arguments, 1);
    this.#slot.load(calibration);
  }

  dispose(): void {
    this.#slot.dispose();
  }

  async #measure(
    samples: readonly Tensor[],
    options: SsdCalibrationOptions & { weightBits: WeightBits },
    place: CorrectionPlace,
    strengths: readonly number[],
  ): Promise<Calibration> {
    const [device, { weightBits }] = [this.#device, options];
    const [exact, rounded] = device.keep(
      device.scope(() =>
        [0, 1].map(() => Array.from(samples, (sample) => this.#copied('a sample', sample))),
      ),
    );
    const tensors = {};
    const trials: QuantizedBlock[] = [];
    try {
      // What follows must not belong to a scope that the caller has open.
      await device.finish();
      for (const [index, block] of this.#blocks.entries()) {
        const own = await measureBlock(block, exact, `${index}.`, options);
        const reader = new CalibrationReader(writeCalibration(format, {}, own), format);
        const trial = device.scope(() => block.read(reader, `${index}.`, weightBits));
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
      dispose(exact, rounded, trials);
    }
    return writeCalibration(
      format,
      { ...this.#settings, weightBits, correctAfter: place },
      tensors,
    );
  }

  #upload(calibration: Calibration): QuantizedBlock[] {
    const reader = new CalibrationReader(calibration, format);
    reader.expect(this.#settings);
    const bits = reader.choice('weightBits', [4, 8] as const);
    const place = reader.choice('correctAfter', correctionPlaces);
    return this.#blocks.map((block, index) => {
      const bias = reader.tensor(`${index}.correction`, 'f32', [block.channelsAt(place)]);
      const correction = { place, bias: this.#device.upload(bias) };
      return { ...block.read(reader, `${index}.`, bits), correction };
    });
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
    return compute(floatsOn(this.#device, name, u, ['batch', 'tokens', this.#features]));
  }
}

/** Replaces each tensor with the block's result for it. */
function advance(values: Tensor[], block: Block, quantized?: QuantizedBlock): void {
  for (const [index, input] of values.entries()) {
    values[index] = block.forward(input, quantized);
    input.dispose();
  }
}

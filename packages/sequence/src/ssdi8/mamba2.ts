import {
  badInput,
  checkArguments,
  checkChoice,
  checkDevice,
  checkOptions,
  compute,
  type Device,
  type FloatTensor,
  type Tensor,
} from '@lowbit/core';
import { checkSamples, floatsOn } from '../checks.ts';
import { Block, type BlockOptions, type BlockWeights, type QuantizedBlock } from './block.ts';
import {
  advance,
  calibrateBlocks,
  calibrationSettings,
  type Mamba2CalibrationOptions,
  readBlocks,
} from './calibrate-stack.ts';
import type { Calibration } from './calibration.ts';
import { CalibrationSlot } from './calibration-slot.ts';
import { sizeNames } from './ssd.ts';

/** Residual Mamba-2 blocks for prefill: in f32, and once calibrated as W8A8 or W4A8 around SSDi8. */
export class Mamba2 {
  readonly #device: Device;
  readonly #blocks: Block[] = [];
  readonly #slot: CalibrationSlot<QuantizedBlock[]>;

  /** It keeps copies of the weights. */
  constructor(device: Device, blocks: readonly BlockWeights[], options: BlockOptions = {}) {
    checkArguments('new Mamba2(device, blocks, options)', arguments, 3);
    checkDevice(device);
    checkOptions('Mamba2', options, [...sizeNames, 'eps', 'dtLimit']);
    if (!Array.isArray(blocks) || blocks.length === 0)
      throw badInput('Mamba2 needs a list of one or more blocks');
    this.#device = device;
    this.#slot = new CalibrationSlot(
      device,
      (calibration) => readBlocks(this.#blocks, calibration),
      () => this.#blocks.forEach((block) => block.dispose()),
    );
    try {
      for (const [index, weights] of blocks.entries()) {
        device.scope(() => {
          this.#blocks.push(new Block(device, weights, options));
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
  forward(u: Tensor, options: { precision?: 'f32' | 'i8' } = {}): FloatTensor {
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
    const settings = calibrationSettings('calibrate', options, this.#blocks.length);
    checkSamples(samples);
    return this.#slot.calibrate(() => {
      const copies = this.#device.scope(() =>
        Array.from(samples, (sample) => this.#copied('a sample', sample)),
      );
      return calibrateBlocks(this.#blocks, [this.#device.keep(copies)], settings);
    });
  }

  /** Uses a calibration of these blocks. One that is refused changes nothing. */
  load(calibration: Calibration): void {
    checkArguments('load(calibration)', arguments, 1);
    this.#slot.load(calibration);
  }

  dispose(): void {
    this.#slot.dispose();
  }

  get #features(): number {
    return this.#blocks[0].features;
  }

  #copied(name: string, u: Tensor): Tensor {
    return compute(floatsOn(this.#device, name, u, ['batch', 'tokens', this.#features]));
  }
}

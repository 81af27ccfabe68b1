import {
  badInput,
  bytesOf,
  checkChoice,
  compute,
  type Device,
  dispose,
  lazy,
  operandsOf,
  type Tensor,
} from '@lowbit/core';
import { checkSamples, floatsOfShape } from '../checks.ts';
import { softplus } from './activations.ts';
import { analyzeScan, measureScan, type SsdAnalysis, type StagedLayer } from './analysis.ts';
import { type Calibration, CalibrationReader, checksum, writeCalibration } from './calibration.ts';
import { integerOperands, type KernelScales, uploadKernelScales } from './integer-operands.ts';
import { type LayerSizes, Ranges, readScales, type ScaleAxes, scaleTensors } from './scales.ts';
import { type IntegerStage, integerStageNames } from './staged-scan.ts';

export interface SsdOptions {
  /** Each head's rate of decay, at most 0. Mamba-2 stores `log(-a)`. */
  a: ArrayLike<number>;
  /** Each head's D, which adds `D x` to the output. Default 0. */
  skip?: ArrayLike<number>;
  /** For each head. If given, the step is `softplus(dt + dtBias)`; if not, `dt` itself. */
  dtBias?: ArrayLike<number>;
  /** Default 64. */
  headDim?: number;
  /** Default 128. */
  stateDim?: number;
  /** Default 1. */
  groups?: number;
  /** Default 256. */
  chunk?: number;
}

export interface SsdInputs {
  /** `[batch, tokens, heads, headDim]`. */
  x: Tensor;
  /** `[batch, tokens, heads]`. Steps must not be negative. */
  dt: Tensor;
  /** `[batch, tokens, groups, stateDim]`. */
  b: Tensor;
  c: Tensor;
  /** `[batch, heads, headDim, stateDim]`, from an earlier scan. It is not changed. Default zeros. */
  state?: Tensor;
}

export interface SsdCalibrationOptions {
  /** Default `head-channel`. */
  scaleAxes?: ScaleAxes;
  /** Whether the state's scale covers the sum over chunks, and not only each one. Default true. */
  runningStates?: boolean;
}

const format = 'lowbit-ssdi8';

function perHead(name: string, values: ArrayLike<number>, heads: number): Float32Array {
  const floats = Float32Array.from(values ?? []);
  if (floats.length !== heads || heads === 0 || !floats.every(Number.isFinite)) {
    throw badInput(`${name} must be a list with a finite number for each head`);
  }
  return floats;
}

/** The state-space layer of Mamba-2: in f32, and once it is calibrated in 8 bits (SSDi8, ICLR 2026). */
export class Ssd {
  /** @internal */
  readonly sizes: LayerSizes;
  /** Tells layers of one size apart. @internal */
  readonly fingerprint: string;
  readonly #device: Device;
  readonly #parameters: { a: Tensor; skip: Tensor; dtBias?: Tensor };
  #scales?: KernelScales;

  constructor(device: Device, options: SsdOptions) {
    const { headDim = 64, stateDim = 128, groups = 1, chunk = 256 } = options;
    const heads = options.a?.length ?? 0;
    const a = perHead('a', options.a, heads);
    if (a.some((rate) => rate > 0)) throw badInput('a must not be positive: it is -exp(A_log)');
    const skip = perHead('skip', options.skip ?? new Float32Array(heads), heads);
    const dtBias = options.dtBias && perHead('dtBias', options.dtBias, heads);
    this.sizes = { heads, headDim, groups, stateDim, chunk };
    operandsOf({ op: 'ssd', batch: 1, tokens: 1, ...this.sizes, precision: 'f32' });
    this.fingerprint = checksum(bytesOf(a));
    this.#device = device;
    this.#parameters = device.keep({
      a: device.tensor(a, [heads, 1, 1]),
      skip: device.tensor(skip, [heads, 1, 1]),
      dtBias: dtBias && device.tensor(dtBias),
    });
  }

  /**
   * Gives `y` in the shape of `x`, and the state after the last token. By default a calibrated layer
   * runs in 8 bits, but for a single token: its decay would be lost in fixed point.
   */
  scan(
    inputs: SsdInputs,
    options: { precision?: 'f32' | 'i8' } = {},
  ): { y: Tensor; state: Tensor } {
    const { precision } = options;
    if (precision !== undefined) checkChoice('precision', precision, ['f32', 'i8']);
    if (precision === 'i8') this.#checkCalibrated();
    return this.scanWith(
      inputs,
      precision === 'f32' ? undefined : this.#scales,
      precision === 'i8',
    );
  }

  /** Measures static scales on float runs, uses them from now on, and gives them to be saved. */
  async calibrate(samples: readonly SsdInputs[], options: SsdCalibrationOptions = {}) {
    checkSamples(samples);
    const ranges = new Ranges(this.sizes, options.scaleAxes);
    for (const sample of samples) await this.measure(sample, ranges, options);
    const settings = { ...this.sizes, fingerprint: this.fingerprint };
    const calibration = writeCalibration(
      format,
      settings,
      scaleTensors(ranges.scales(), this.sizes),
    );
    this.load(calibration);
    return calibration;
  }

  /** Uses a calibration of this layer. One that is refused changes nothing. */
  load(calibration: Calibration): void {
    const reader = new CalibrationReader(calibration, format);
    reader.expect({ ...this.sizes, fingerprint: this.fingerprint });
    const scales = uploadKernelScales(this.#device, readScales(reader, this.sizes));
    dispose(this.#scales);
    this.#scales = this.#device.keep(scales);
  }

  /**
   * Runs the scan stage by stage, which is slower, to time each and count what is clipped. Only the
   * `integerStages` use 8 bits; by default all that can, if the layer is calibrated.
   */
  async analyze(
    inputs: SsdInputs,
    options: { integerStages?: readonly IntegerStage[] } = {},
  ): Promise<SsdAnalysis> {
    const { integerStages = this.#scales ? integerStageNames : [] } = options;
    for (const stage of integerStages) checkChoice('an integer stage', stage, integerStageNames);
    if (integerStages.length > 0) this.#checkCalibrated();
    return analyzeScan(this.#stagedLayer(inputs), integerStages);
  }

  dispose(): void {
    dispose(this.#parameters, this.#scales);
  }

  /** In 8 bits if there are `scales`, but for one token unless `always`. @internal */
  scanWith(inputs: SsdInputs, scales?: KernelScales, always = false) {
    return this.#device.scope(() => {
      const prepared = this.#prepared(inputs);
      const { x, state } = prepared;
      const [batch, tokens] = x.shape;
      const codes =
        scales && (always || tokens > 1) ? integerOperands(prepared, scales) : undefined;
      const y = this.#device.empty(x.shape);
      this.#device.run(
        { op: 'ssd', batch, tokens, ...this.sizes, precision: codes ? 'i8' : 'f32' },
        { ...prepared, ...this.#parameters, ...codes, y },
      );
      return { y, state };
    });
  }

  /** @internal */
  measure(inputs: SsdInputs, ranges: Ranges, options: SsdCalibrationOptions): Promise<void> {
    return measureScan(this.#stagedLayer(inputs), ranges, options.runningStates ?? true);
  }

  #stagedLayer(inputs: SsdInputs): StagedLayer {
    const { a, skip } = this.#parameters;
    return {
      a,
      skip,
      sizes: this.sizes,
      scales: this.#scales?.onHost,
      inputs: () => this.#prepared(inputs),
    };
  }

  #checkCalibrated(): void {
    if (!this.#scales) throw badInput('the 8-bit scan needs scales: call calibrate or load');
  }

  /** Checked f32 inputs, with steps that are ready and a state that may be overwritten. */
  #prepared(inputs: SsdInputs): Required<SsdInputs> {
    const { heads, headDim, groups, stateDim } = this.sizes;
    const { dtBias } = this.#parameters;
    const x = floatsOfShape('x', inputs.x, ['batch', 'tokens', heads, headDim]);
    const [batch, tokens] = x.shape;
    const dt = floatsOfShape('dt', inputs.dt, [batch, tokens, heads]);
    const stateShape = [batch, heads, headDim, stateDim];
    return {
      x,
      dt: dtBias ? compute(softplus(lazy(dt).add(dtBias))) : dt,
      b: floatsOfShape('b', inputs.b, [batch, tokens, groups, stateDim]),
      c: floatsOfShape('c', inputs.c, [batch, tokens, groups, stateDim]),
      state: inputs.state
        ? compute(floatsOfShape('state', inputs.state, stateShape))
        : this.#device.zeros(stateShape),
    };
  }
}

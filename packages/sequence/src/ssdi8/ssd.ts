import {
  badInput,
  bytesOf,
  checkArguments,
  checkChoice,
  checkDevice,
  checkFields,
  checkFlag,
  checkList,
  checkNumbers,
  checkOptions,
  compute,
  type Device,
  dispose,
  type FloatTensor,
  lazy,
  operandsOf,
  type Tensor,
} from '@lowbit/core';
import { type Axis, checkSamples, floatsOn } from '../checks.ts';
import { analyzeScan, measureScan, type SsdAnalysis, type StagedLayer } from './analysis.ts';
import { type Calibration, CalibrationReader, checksum, writeCalibration } from './calibration.ts';
import { CalibrationSlot } from './calibration-slot.ts';
import { integerOperands, type KernelScales, uploadKernelScales } from './integer-operands.ts';
import { type LayerSizes, Ranges, readScales, type ScaleAxes, scaleTensors } from './scales.ts';
import { type IntegerStage, integerStageNames } from './staged-scan.ts';
import { checkedDtLimit, type DtLimit, limited, timeSteps } from './time-steps.ts';

/** The parameters and sizes of an `Ssd`, the state-space scan of Mamba-2. */
export interface SsdOptions {
  /** Each head's rate of decay, at most 0. Mamba-2 stores `log(-a)`. */
  a: ArrayLike<number>;
  /** Each head's D, which adds `D x` to the output. Default 0. */
  skip?: ArrayLike<number>;
  /** For each head. If given, the step is `softplus(dt + dtBias)`; if not, `dt` itself. */
  dtBias?: ArrayLike<number>;
  /** Steps are clamped to `[min, max]`. Default `[0, Infinity]`. */
  dtLimit?: DtLimit;
  /** Default 64. */
  headDim?: number;
  /** Default 128. */
  stateDim?: number;
  /** Default 1. */
  groups?: number;
  /** Default 256. */
  chunk?: number;
}

/** The tensors that `Ssd.scan` takes. */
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

/** How the scales of an 8-bit scan are measured. */
export interface SsdCalibrationOptions {
  /** Default `head-channel`. */
  scaleAxes?: ScaleAxes;
  /** Whether the state's scale covers the sum over chunks, and not only each one. Default true. */
  runningStates?: boolean;
}

const format = 'lowbit-ssdi8';

export const sizeNames = ['headDim', 'stateDim', 'groups', 'chunk'] as const;
export const calibrationOptionNames = ['scaleAxes', 'runningStates'] as const;
const inputNames = ['x', 'dt', 'b', 'c', 'state'] as const;

function perHead(name: string, values: ArrayLike<number>, heads: number): Float32Array {
  checkNumbers(name, values ?? []);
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
  readonly #parameters: { a: Tensor; skip: Tensor; dtBias?: Tensor };
  readonly #dtLimit: DtLimit;
  readonly #device: Device;
  readonly #slot: CalibrationSlot<KernelScales>;

  constructor(device: Device, options: SsdOptions) {
    checkArguments('new Ssd(device, options)', arguments, 2);
    checkDevice(device);
    checkFields('Ssd', options, ['a', 'skip', 'dtBias', 'dtLimit', ...sizeNames]);
    const { headDim = 64, stateDim = 128, groups = 1, chunk = 256 } = options;
    const heads = options.a?.length ?? 0;
    const a = perHead('a', options.a, heads);
    if (a.some((rate) => rate > 0)) throw badInput('a must not be positive: it is -exp(A_log)');
    const skip = perHead('skip', options.skip ?? new Float32Array(heads), heads);
    const givenBias = options.dtBias ?? undefined;
    const dtBias = givenBias === undefined ? undefined : perHead('dtBias', givenBias, heads);
    this.#dtLimit = checkedDtLimit(options.dtLimit);
    this.sizes = { heads, headDim, groups, stateDim, chunk };
    operandsOf({ op: 'ssd', batch: 1, tokens: 1, ...this.sizes, precision: 'f32' });
    this.fingerprint = checksum(bytesOf(a));
    this.#device = device;
    this.#parameters = device.keep(
      device.scope(() => ({
        a: device.tensor(a, [heads, 1, 1]),
        skip: device.tensor(skip, [heads, 1, 1]),
        dtBias: dtBias && device.tensor(dtBias),
      })),
    );
    const upload = (calibration: Calibration) => {
      const reader = new CalibrationReader(calibration, format);
      reader.expect(this.#settings);
      return uploadKernelScales(device, readScales(reader, this.sizes));
    };
    this.#slot = new CalibrationSlot(device, upload, () => dispose(this.#parameters));
  }

  /** @internal */
  get tensors(): object {
    return this.#parameters;
  }

  /**
   * Gives `y` in the shape of `x`, and the state after the last token. By default a calibrated layer
   * runs in 8 bits, but for a single token: its decay would be lost in fixed point.
   */
  scan(
    inputs: SsdInputs,
    options: { precision?: 'f32' | 'i8' } = {},
  ): { y: FloatTensor; state: FloatTensor } {
    checkArguments('scan(inputs, options)', arguments, 2);
    checkOptions('scan', options, ['precision']);
    const { precision } = options;
    if (precision !== undefined) checkChoice('precision', precision, ['f32', 'i8']);
    if (precision === 'i8') this.#checkCalibrated();
    const { scales } = this.#slot;
    return this.scanWith(inputs, precision === 'f32' ? undefined : scales, precision === 'i8');
  }

  /** Measures static scales on float runs, uses them from now on, and gives them to be saved. */
  async calibrate(samples: readonly SsdInputs[], options: SsdCalibrationOptions = {}) {
    checkArguments('calibrate(samples, options)', arguments, 2);
    checkOptions('calibrate', options, calibrationOptionNames);
    checkSamples(samples);
    return this.#slot.calibrate(async () => {
      const ranges = new Ranges(this.sizes, options.scaleAxes);
      await Promise.all(Array.from(samples, (sample) => this.measure(sample, ranges, options)));
      return writeCalibration(format, this.#settings, scaleTensors(ranges.scales(), this.sizes));
    });
  }

  /** Uses a calibration of this layer. One that is refused changes nothing. */
  load(calibration: Calibration): void {
    checkArguments('load(calibration)', arguments, 1);
    this.#slot.load(calibration);
  }

  /**
   * Runs the scan stage by stage, which is slower, to time each and count what is clipped. Only the
   * `integerStages` use 8 bits; by default all that can, if the layer is calibrated.
   */
  async analyze(
    inputs: SsdInputs,
    options: { integerStages?: readonly IntegerStage[] } = {},
  ): Promise<SsdAnalysis> {
    checkArguments('analyze(inputs, options)', arguments, 2);
    checkOptions('analyze', options, ['integerStages']);
    const { integerStages = this.#slot.scales ? integerStageNames : [] } = options;
    checkList('integerStages', integerStages);
    for (const stage of integerStages) checkChoice('an integer stage', stage, integerStageNames);
    if (integerStages.length > 0) this.#checkCalibrated();
    return analyzeScan(this.#stagedLayer(inputs), [...integerStages]);
  }

  dispose(): void {
    this.#slot.dispose();
  }

  /** In 8 bits if there are `scales`, but for one token unless `always`. @internal */
  scanWith(inputs: SsdInputs, scales?: KernelScales, always = false) {
    return this.#device.scope(() => {
      const prepared = this.#prepared(inputs);
      const { x, state } = prepared;
      const [batch, tokens] = x.shape;
      const codes =
        scales && (always || tokens > 1) ? integerOperands(prepared, scales) : undefined;
      const { a, skip } = this.#parameters;
      const y = this.#device.empty(x.shape);
      this.#device.run(
        { op: 'ssd', batch, tokens, ...this.sizes, precision: codes ? 'i8' : 'f32' },
        { ...prepared, a, skip, ...codes, y },
      );
      return { y, state };
    });
  }

  /** It has read `inputs` when it returns. @internal */
  async measure(inputs: SsdInputs, ranges: Ranges, options: SsdCalibrationOptions): Promise<void> {
    const { runningStates = true } = options;
    checkFlag('runningStates', runningStates);
    await measureScan(this.#stagedLayer(inputs), ranges, runningStates);
  }

  get #settings() {
    return { ...this.sizes, fingerprint: this.fingerprint };
  }

  #stagedLayer(inputs: SsdInputs): StagedLayer {
    const { a, skip } = this.#parameters;
    return {
      a,
      skip,
      sizes: this.sizes,
      scales: this.#slot.scales?.onHost,
      inputs: () => this.#prepared(inputs),
    };
  }

  #checkCalibrated(): void {
    if (!this.#slot.scales) throw badInput('the 8-bit scan needs scales: call calibrate or load');
  }

  /** Checked f32 inputs, with steps that are ready and a state that may be overwritten. */
  #prepared(inputs: SsdInputs): Required<SsdInputs> {
    const { heads, headDim, groups, stateDim } = this.sizes;
    const { dtBias } = this.#parameters;
    checkFields('a scan', inputs, inputNames);
    const checked = (name: keyof SsdInputs, axes: Axis[]) =>
      floatsOn(this.#device, name, inputs[name] as Tensor, axes);
    const x = checked('x', ['batch', 'tokens', heads, headDim]);
    const [batch, tokens] = x.shape;
    const dt = checked('dt', [batch, tokens, heads]);
    const stateShape = [batch, heads, headDim, stateDim];
    const given = lazy(dt);
    const steps = dtBias
      ? timeSteps(given.add(dtBias), this.#dtLimit)
      : limited(given, this.#dtLimit);
    return {
      x,
      dt: steps === given ? dt : compute(steps),
      b: checked('b', [batch, tokens, groups, stateDim]),
      c: checked('c', [batch, tokens, groups, stateDim]),
      state:
        inputs.state === undefined || inputs.state === null
          ? this.#device.zeros(stateShape)
          : compute(checked('state', stateShape)),
    };
  }
}

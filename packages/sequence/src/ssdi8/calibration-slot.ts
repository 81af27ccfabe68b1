import { type Device, dispose, LowbitError } from '@lowbit/core';
import type { Calibration } from './calibration.ts';

/**
 * The calibration that a layer uses, and the layer's lifetime. Calls take effect in the order in
 * which they were made: a calibration that ends late neither undoes a later `load`, nor loses its
 * layer to a later `dispose`.
 */
export class CalibrationSlot<Scales> {
  #scales?: Scales;
  #calls = 0;
  /** The number of the call that gave the scales. */
  #installed = 0;
  #running = 0;
  #disposed = false;

  /** `upload` runs inside a scope, and `free` disposes the rest of the layer. */
  constructor(
    private readonly device: Device,
    private readonly upload: (calibration: Calibration) => Scales,
    private readonly free: () => void,
  ) {}

  get scales(): Scales | undefined {
    this.#checkLive();
    return this.#scales;
  }

  load(calibration: Calibration): void {
    this.#checkLive();
    this.#install(calibration, ++this.#calls);
  }

  /** Starts `measure` at once. */
  async calibrate(measure: () => Promise<Calibration>): Promise<Calibration> {
    this.#checkLive();
    const call = ++this.#calls;
    this.#running++;
    try {
      const calibration = await measure();
      if (call > this.#installed) this.#install(calibration, call);
      return calibration;
    } finally {
      this.#running--;
      if (this.#disposed) this.dispose();
    }
  }

  dispose(): void {
    this.#disposed = true;
    dispose(this.#scales);
    if (this.#running === 0) this.free();
  }

  #install(calibration: Calibration, call: number): void {
    const scales = this.device.scope(() => this.upload(calibration));
    dispose(this.#scales);
    this.#scales = this.device.keep(scales);
    this.#installed = call;
  }

  #checkLive(): void {
    if (this.#disposed) throw new LowbitError('disposed', 'the layer has been disposed');
  }
}

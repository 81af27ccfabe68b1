import {
  type DeviceInfo,
  type Driver,
  type KernelSpec,
  type KernelTable,
  roundUp,
  type WorkCounts,
} from '@lowbit/core';
import { Failures } from './failures.ts';
import { bufferUsage, mapModeRead } from './flags.ts';
import { Launcher } from './launcher.ts';
import { planners } from './ops/index.ts';
import { Pace } from './pace.ts';
import { PipelineCache } from './pipelines.ts';
import { type Allocation, type GpuRegion, Queue, type Stopwatch } from './queue.ts';
import type { Step } from './step.ts';
import { portable, type Tuning } from './tuning.ts';

const maxIdleStagingBuffers = 4;
const timestampBytes = 16;

export class WebGpuDriver implements Driver<Allocation> {
  readonly kernels: KernelTable<Allocation>;
  readonly timeNs?: (enqueue: () => void) => Promise<number>;
  /** Kernels keep the one that they were prepared with. It is settled before the device opens. */
  tuning = portable;
  readonly #failures: Failures;
  readonly #pace = new Pace();
  readonly #queue: Queue;
  readonly #launcher: Launcher;
  /** Buffers for reading back, least recently used first. */
  readonly #staging: Allocation[] = [];
  readonly #waits = new Set<Promise<unknown>>();

  constructor(
    private readonly device: GPUDevice,
    public info: DeviceInfo,
    packedDot: boolean,
  ) {
    this.#failures = new Failures(device);
    this.#queue = new Queue(device, this.#pace);
    const pipelines = new PipelineCache(device, packedDot);
    this.#launcher = new Launcher(this.#queue, pipelines, info.maxTensorBytes);
    const plans = Object.entries(planners) as [
      string,
      (spec: KernelSpec, tuning: Tuning) => Step[],
    ][];
    this.kernels = Object.fromEntries(
      plans.map(([op, plan]) => [
        op,
        (spec: KernelSpec) => this.#launcher.prepare(spec, plan(spec, this.tuning)),
      ]),
    );
    if (device.features.has('timestamp-query')) this.timeNs = this.#createTimer();
  }

  endStep(): void {
    this.#queue.endStep();
  }

  workCounts(): WorkCounts {
    return this.#queue.counts;
  }

  alloc(bytes: number): Allocation {
    return this.#queue.alloc(bytes);
  }

  free(buffer: Allocation): void {
    this.#queue.free(buffer);
  }

  write(region: GpuRegion, bytes: Uint8Array): void {
    this.#queue.write(region, bytes);
  }

  clear(region: GpuRegion): void {
    this.#queue.clear(region);
  }

  async read(region: GpuRegion): Promise<Uint8Array> {
    const size = roundUp(region.byteLength, 4);
    const staging = this.#takeStaging(size);
    this.#queue.copy(region, staging);
    this.#queue.submit();
    const { handle } = staging;
    const copied = handle.mapAsync(mapModeRead, 0, size).then(() => {
      const bytes = new Uint8Array(handle.getMappedRange(0, size), 0, region.byteLength).slice();
      handle.unmap();
      this.#staging.push(staging);
      if (this.#staging.length > maxIdleStagingBuffers) this.#staging.shift()?.handle.destroy();
      return bytes;
    });
    return this.#wait(copied);
  }

  async finish(): Promise<void> {
    this.#queue.submit();
    await this.#wait(this.device.queue.onSubmittedWorkDone());
  }

  workspaceBytes(): number {
    return this.#launcher.workspaceBytes();
  }

  async close(): Promise<void> {
    await Promise.allSettled([...this.#waits, this.finish()]);
    this.device.destroy();
  }

  #wait<T>(work: Promise<T>): Promise<T> {
    const guarded = this.#pace
      .learnFrom(this.#failures.guard(work))
      .finally(() => this.#waits.delete(guarded));
    this.#waits.add(guarded);
    return guarded;
  }

  #takeStaging(size: number): Allocation {
    const index = this.#staging.findIndex(({ handle }) => handle.size >= size);
    if (index >= 0) return this.#staging.splice(index, 1)[0];
    return this.#queue.alloc(size, bufferUsage.mapRead | bufferUsage.copyTarget);
  }

  #createTimer(): (enqueue: () => void) => Promise<number> {
    const querySet = this.device.createQuerySet({ type: 'timestamp', count: 2 });
    const usage = bufferUsage.queryResolve | bufferUsage.copySource;
    const buffer = this.#queue.alloc(timestampBytes, usage);
    const code = '@compute @workgroup_size(1) fn main() {}';
    let stopwatch: Stopwatch | undefined;
    return async (enqueue) => {
      stopwatch ??= {
        querySet,
        target: buffer.handle,
        filler: this.device.createComputePipeline({
          layout: 'auto',
          compute: { module: this.device.createShaderModule({ code }) },
        }),
      };
      this.#queue.timestamp(enqueue, stopwatch);
      const bytes = await this.read({ buffer, byteOffset: 0, byteLength: timestampBytes });
      const [start, end] = new BigUint64Array(bytes.buffer);
      // A timestamp that was not taken reads 0, and a device may reset its clock. Like one whose
      // clock is too coarse, it then measured nothing.
      return start > 0n && end > start ? Number(end - start) : 0;
    };
  }
}

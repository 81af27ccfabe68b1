import { bytesOf, type Region, roundUp, type Scalars, type WorkCounts } from '@lowbit/core';
import { bufferUsage } from './flags.ts';
import { byteWork, type Pace, submissionSeconds, workgroupSeconds } from './pace.ts';
import type { Pipeline } from './pipelines.ts';
import { type Step, workgroupWork } from './step.ts';

export interface Allocation {
  readonly id: number;
  readonly handle: GPUBuffer;
  /** The last batch that used it. */
  batch: number;
}

export type GpuRegion = Region<Allocation>;

/** Each dispatch has a slot for its params. This is the default alignment of uniform offsets. */
const slotBytes = 256;
/** A submission is cut at so many. Between steps fewer will do, so that the GPU starts early. */
const [maxSlots, slotsBetweenSteps] = [16_384, 256];
/** A write up to this size takes slots too, where it would otherwise end a submission. */
const maxSlottedBytes = 2 ** 16;
const maxBindGroups = 2 * maxSlots;
const tensorUsage = bufferUsage.storage | bufferUsage.copySource | bufferUsage.copyTarget;

/** What `timestamp` needs. */
export interface Stopwatch {
  readonly querySet: GPUQuerySet;
  /** Receives the device's clock before and after the work, as two u64. */
  readonly target: GPUBuffer;
  /** Does nothing. Metal takes no timestamps in a pass without a dispatch, so this fills one. */
  readonly filler: GPUComputePipeline;
}

/**
 * Gathers commands into few submissions, none of them long, while they take effect in the order of
 * their calls.
 */
export class Queue {
  readonly #uniforms: GPUBuffer;
  readonly #words = new Uint32Array((maxSlots * slotBytes) / 4);
  readonly #floats = new Float32Array(this.#words.buffer);
  readonly #bindGroups = new Map<string, GPUBindGroup>();
  readonly #maxWorkgroups: number;
  #encoder?: GPUCommandEncoder;
  #pass?: GPUComputePassEncoder;
  #timestamps?: GPUComputePassTimestampWrites;
  /** Set while the open pass has no dispatch. */
  #filler?: GPUComputePipeline;
  #slots = 0;
  #launches = 0;
  /** Those that the limit on a submission's time added are left out, as they vary from run to run. */
  #submits = 0;
  #batch = 0;
  #allocations = 0;

  constructor(
    private readonly device: GPUDevice,
    private readonly pace: Pace,
  ) {
    const usage = bufferUsage.uniform | bufferUsage.copyTarget | bufferUsage.copySource;
    this.#uniforms = device.createBuffer({ size: this.#words.byteLength, usage });
    this.#maxWorkgroups = device.limits.maxComputeWorkgroupsPerDimension;
  }

  get counts(): WorkCounts {
    return { launches: this.#launches, driverCalls: this.#submits };
  }

  endStep(): void {
    if (this.#slots >= slotsBetweenSteps) this.submit();
  }

  alloc(size: number, usage = tensorUsage): Allocation {
    return {
      id: this.#allocations++,
      handle: this.device.createBuffer({ size, usage }),
      batch: -1,
    };
  }

  free(buffer: Allocation): void {
    this.#submitUsesOf(buffer);
    buffer.handle.destroy();
  }

  write({ buffer, byteOffset }: GpuRegion, bytes: Uint8Array): void {
    this.#launches++;
    if (bytes.length <= maxSlottedBytes && buffer.batch === this.#batch)
      return this.#writeInOrder(buffer, byteOffset, bytes);
    // A write overtakes whatever has not been submitted.
    this.#submitUsesOf(buffer);
    const { queue } = this.device;
    const whole = bytes.length - (bytes.length % 4);
    const source = bytes.buffer instanceof ArrayBuffer ? bytes : new Uint8Array(bytes);
    if (whole > 0) {
      queue.writeBuffer(buffer.handle, byteOffset, source.buffer, source.byteOffset, whole);
    }
    if (whole === bytes.length) return;
    const lastWord = new Uint8Array(4);
    lastWord.set(bytes.subarray(whole));
    queue.writeBuffer(buffer.handle, byteOffset + whole, lastWord);
  }

  clear({ buffer, byteOffset, byteLength }: GpuRegion): void {
    this.#launches++;
    this.pace.admit(this.#cut, byteLength * byteWork);
    this.#outsidePass().clearBuffer(this.#use(buffer), byteOffset, roundUp(byteLength, 4));
  }

  /** Copies a region to the start of `target`. */
  copy({ buffer, byteOffset, byteLength }: GpuRegion, target: Allocation): void {
    const size = roundUp(byteLength, 4);
    this.#launches++;
    this.pace.admit(this.#cut, 2 * size * byteWork);
    this.#outsidePass().copyBufferToBuffer(
      this.#use(buffer),
      byteOffset,
      this.#use(target),
      0,
      size,
    );
  }

  /** Runs a step, in as many dispatches as the limits on workgroups and on time take. */
  dispatch(pipeline: Pipeline, step: Step, regions: GpuRegion[], scalars: Scalars): void {
    this.#launches++;
    const bindGroup = this.#bindGroup(pipeline, regions);
    const work = workgroupWork(step);
    const fitting = Math.floor(submissionSeconds / this.pace.seconds(work, pipeline.id));
    const pieces = Math.ceil(step.workgroups / Math.min(Math.max(fitting, 1), this.#maxWorkgroups));
    const piece = Math.ceil(step.workgroups / pieces);
    for (let firstGroup = 0; firstGroup < step.workgroups; firstGroup += piece) {
      const workgroups = Math.min(piece, step.workgroups - firstGroup);
      if (this.#slots === maxSlots) this.submit();
      this.pace.admit(this.#cut, workgroups * work, pipeline.id, workgroupSeconds(work));
      const offset = this.#slots++ * slotBytes;
      for (const { name, isFloat, word } of pipeline.fields) {
        const value = name === 'firstGroup' ? firstGroup : (step.params?.[name] ?? scalars[name]);
        const target = isFloat ? this.#floats : this.#words;
        if (typeof value === 'object') target.set(value, offset / 4 + word);
        else target[offset / 4 + word] = Number(value ?? 0);
      }
      for (const { buffer } of regions) this.#use(buffer);
      const pass = this.#insidePass();
      pass.setPipeline(pipeline.handle);
      pass.setBindGroup(0, bindGroup, [offset]);
      pass.dispatchWorkgroups(workgroups);
      this.#filler = undefined;
    }
  }

  /** Reads the device's clock before and after the work of `enqueue`. */
  timestamp(enqueue: () => void, { querySet, target, filler }: Stopwatch): void {
    const openPass = () => {
      if (this.#pass) return;
      this.#insidePass();
      this.#filler = filler;
    };
    this.submit();
    try {
      this.#timestamps = { querySet, beginningOfPassWriteIndex: 0, endOfPassWriteIndex: 1 };
      openPass();
      this.#timestamps = { querySet, endOfPassWriteIndex: 1 };
      enqueue();
      openPass();
    } finally {
      this.#timestamps = undefined;
      this.#outsidePass().resolveQuerySet(querySet, 0, 2, target, 0);
    }
  }

  submit(): void {
    if (this.#encoder) this.#submits++;
    this.#cut();
  }

  readonly #cut = (): void => {
    if (!this.#encoder) return;
    const { queue } = this.device;
    const commands = this.#outsidePass().finish();
    if (this.#slots > 0) {
      queue.writeBuffer(this.#uniforms, 0, this.#words.buffer, 0, this.#slots * slotBytes);
    }
    queue.submit([commands]);
    this.#encoder = undefined;
    this.#slots = 0;
    this.#batch++;
    this.pace.noteSubmission();
  };

  /** The bytes go up with the submission's params, and are copied from there in their turn. */
  #writeInOrder(buffer: Allocation, byteOffset: number, bytes: Uint8Array): void {
    const size = roundUp(bytes.length, 4);
    const slots = Math.ceil(size / slotBytes);
    if (this.#slots + slots > maxSlots) this.submit();
    const offset = this.#slots * slotBytes;
    this.#slots += slots;
    bytesOf(this.#words).set(bytes, offset);
    const target = this.#use(buffer);
    this.#outsidePass().copyBufferToBuffer(this.#uniforms, offset, target, byteOffset, size);
  }

  #use(buffer: Allocation): GPUBuffer {
    buffer.batch = this.#batch;
    return buffer.handle;
  }

  #submitUsesOf(buffer: Allocation): void {
    if (buffer.batch === this.#batch) this.submit();
  }

  #outsidePass(): GPUCommandEncoder {
    if (this.#filler) {
      this.#pass?.setPipeline(this.#filler);
      this.#pass?.dispatchWorkgroups(1);
    }
    this.#pass?.end();
    this.#pass = this.#filler = undefined;
    // The GPU starts as soon as the caller's code yields, even if nothing is read.
    if (!this.#encoder) queueMicrotask(() => this.submit());
    return (this.#encoder ??= this.device.createCommandEncoder());
  }

  #insidePass(): GPUComputePassEncoder {
    const timestampWrites = this.#timestamps;
    return (this.#pass ??= this.#outsidePass().beginComputePass({ timestampWrites }));
  }

  #bindGroup({ id, layout }: Pipeline, regions: GpuRegion[]): GPUBindGroup {
    let key = `${id}`;
    for (const { buffer, byteOffset, byteLength } of regions) {
      key += ` ${buffer.id}+${byteOffset}:${byteLength}`;
    }
    let bindGroup = this.#bindGroups.get(key);
    if (bindGroup) return bindGroup;
    const resources = [
      { buffer: this.#uniforms, size: slotBytes },
      ...regions.map(({ buffer, byteOffset, byteLength }) => ({
        buffer: buffer.handle,
        offset: byteOffset,
        size: roundUp(byteLength, 4),
      })),
    ];
    const entries = resources.map((resource, binding) => ({ binding, resource }));
    bindGroup = this.device.createBindGroup({ layout, entries });
    if (this.#bindGroups.size === maxBindGroups) this.#bindGroups.clear();
    this.#bindGroups.set(key, bindGroup);
    return bindGroup;
  }
}

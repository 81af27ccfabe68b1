import {
  byteLengthOf,
  bytesOf,
  type DriverKernel,
  type KernelSpec,
  LowbitError,
  operandsOf,
  roundUp,
} from '@lowbit/core';
import type { PipelineCache } from './pipelines.ts';
import type { Allocation, GpuRegion, Queue } from './queue.ts';
import type { Step } from './step.ts';

/** The widest array element, and so the least size of a binding. */
const quadBytes = 16;

/** Runs the steps of kernels, and owns the memory that they need beside their operands. */
export class Launcher {
  /** Work runs in order, so all kernels share these: a launch takes them from the first on. */
  readonly #scratch: Allocation[] = [];
  readonly #tables = new Map<Float32Array, GpuRegion>();
  readonly #placeholders: GpuRegion[] = [];

  constructor(
    private readonly queue: Queue,
    private readonly pipelines: PipelineCache,
    private readonly maxBytes: number,
  ) {}

  workspaceBytes(): number {
    return this.#scratch.reduce((bytes, { handle }) => bytes + handle.size, 0);
  }

  prepare(spec: KernelSpec, steps: Step[]): DriverKernel<Allocation> {
    const scratch = steps.map((step) => Object.entries(step.scratch ?? {}));
    const contract = Object.entries(operandsOf(spec));
    for (const [name, { dtype, length }] of contract) {
      this.#checkBuffer(spec, `a tensor ${name}`, byteLengthOf(dtype, length));
    }
    for (const [, bytes] of scratch.flat()) this.#checkBuffer(spec, 'a work buffer', bytes);
    const pipelines = steps.map((step) => this.pipelines.get(step));
    const inputs = contract.filter(([, { access }]) => access === 'read').map(([name]) => name);
    const outputs = contract.filter(([, { access }]) => access !== 'read').map(([name]) => name);
    return {
      launch: (operands, scalars) => {
        const named = { ...operands };
        let taken = 0;
        for (const name of inputs) {
          // WebGPU refuses one buffer as both input and output, even in parts that are apart.
          const input = operands[name];
          if (!outputs.some((output) => operands[output].buffer === input.buffer)) continue;
          named[name] = this.#take(taken++, input.byteLength);
          this.queue.copy(input, named[name].buffer);
        }
        steps.forEach((step, index) => {
          for (const [name, bytes] of scratch[index]) {
            named[name] = this.#take(taken++, bytes);
            if (step.zeroed) this.queue.clear(named[name]);
          }
          if (step.tables) named.tables = this.#uploaded(step.tables);
          const regions = pipelines[index].variables.map(
            ({ name }, binding) => named[step.bind?.[name] ?? name] ?? this.#placeholder(binding),
          );
          this.queue.dispatch(pipelines[index], step.resize?.(scalars) ?? step, regions, scalars);
        });
      },
    };
  }

  #checkBuffer({ op }: KernelSpec, what: string, bytes: number): void {
    if (bytes <= this.maxBytes) return;
    throw new LowbitError(
      'unsupported',
      `${op} of this size needs ${what} of ${bytes} bytes, ` +
        `but one on this WebGPU adapter holds at most ${this.maxBytes}`,
    );
  }

  #take(slot: number, byteLength: number): GpuRegion {
    const held = this.#scratch.at(slot);
    if (!held || held.handle.size < byteLength) {
      if (held) this.queue.free(held);
      this.#scratch[slot] = this.queue.alloc(roundUp(byteLength, 4));
    }
    return { buffer: this.#scratch[slot], byteOffset: 0, byteLength };
  }

  #allocate(byteLength: number): GpuRegion {
    return { buffer: this.queue.alloc(byteLength), byteOffset: 0, byteLength };
  }

  #uploaded(tables: Float32Array): GpuRegion {
    let region = this.#tables.get(tables);
    if (!region) {
      region = this.#allocate(tables.byteLength);
      this.queue.write(region, bytesOf(tables));
      this.#tables.set(tables, region);
    }
    return region;
  }

  /** Stands for an operand that the spec does not take. Writable bindings may not share one. */
  #placeholder(binding: number): GpuRegion {
    return (this.#placeholders[binding] ??= this.#allocate(quadBytes));
  }
}

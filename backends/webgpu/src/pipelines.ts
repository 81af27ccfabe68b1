import { computeStage } from './flags.ts';
import { assembleShader, type Shader } from './shader.ts';
import type { Program } from './step.ts';

export interface Pipeline extends Omit<Shader, 'code'> {
  readonly id: number;
  readonly handle: GPUComputePipeline;
  readonly layout: GPUBindGroupLayout;
}

/** Compiles each distinct program once. */
export class PipelineCache {
  readonly #pipelines = new Map<string, Pipeline>();
  readonly #sourceIds = new Map<string, number>();

  constructor(
    private readonly device: GPUDevice,
    private readonly packedDot: boolean,
  ) {}

  get(program: Program): Pipeline {
    const { sources, entry, constants, lanes, absent } = program;
    const ids = sources.map((text) => this.#idOf(text));
    const key = JSON.stringify([ids, entry, constants, lanes, absent]);
    const pipeline = this.#pipelines.get(key) ?? this.#compile(program);
    this.#pipelines.set(key, pipeline);
    return pipeline;
  }

  #idOf(source: string): number {
    const id = this.#sourceIds.get(source) ?? this.#sourceIds.size;
    this.#sourceIds.set(source, id);
    return id;
  }

  #compile(program: Program): Pipeline {
    const { device } = this;
    const { code, variables, fields } = assembleShader(program, this.packedDot);
    const buffers: GPUBufferBindingLayout[] = [
      { type: 'uniform', hasDynamicOffset: true },
      ...variables.map(
        ({ writable }) => ({ type: writable ? 'storage' : 'read-only-storage' }) as const,
      ),
    ];
    const layout = device.createBindGroupLayout({
      entries: buffers.map((buffer, binding) => ({ binding, visibility: computeStage, buffer })),
    });
    const handle = device.createComputePipeline({
      layout: device.createPipelineLayout({ bindGroupLayouts: [layout] }),
      compute: { module: device.createShaderModule({ code }) },
    });
    return { id: this.#pipelines.size, handle, layout, variables, fields };
  }
}

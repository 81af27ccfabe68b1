// A WebGPU that runs nothing and holds no memory, so that work of any size can be planned on it.

export interface Dispatch {
  /** The source of its shader. */
  code: string;
  workgroups: number;
}

export interface Pass {
  timed: boolean;
  dispatches: Dispatch[];
}

const coreLimits = {
  maxBufferSize: 2 ** 28,
  maxStorageBufferBindingSize: 2 ** 27,
  maxComputeWorkgroupsPerDimension: 65_535,
  maxComputeInvocationsPerWorkgroup: 256,
  maxComputeWorkgroupSizeX: 256,
  maxComputeWorkgroupStorageSize: 16_384,
  maxStorageBuffersPerShaderStage: 8,
};

const nothing = () => {};

export function recordingGpu(changedLimits: Partial<typeof coreLimits> = {}) {
  const limits = { ...coreLimits, ...changedLimits };
  const features = new Set(['timestamp-query']);
  const submissions: Pass[][] = [];
  /** What the next timing reads. */
  const timestamps = new BigUint64Array(2);
  const createCommandEncoder = () => {
    const passes: Pass[] = [];
    return {
      beginComputePass({ timestampWrites }) {
        const dispatches: Dispatch[] = [];
        passes.push({ timed: timestampWrites !== undefined, dispatches });
        let code: string;
        return {
          setPipeline: (pipeline) => (code = pipeline.code),
          setBindGroup: nothing,
          dispatchWorkgroups: (workgroups) => dispatches.push({ code, workgroups }),
          end: nothing,
        };
      },
      clearBuffer: nothing,
      copyBufferToBuffer: nothing,
      resolveQuerySet: nothing,
      finish: () => passes,
    };
  };
  const device = {
    limits,
    features,
    lost: new Promise(nothing),
    queue: {
      writeBuffer: nothing,
      submit: ([passes]) => submissions.push(passes),
      onSubmittedWorkDone: async () => {},
    },
    createBuffer: ({ size }) => ({
      size,
      mapAsync: async () => {},
      getMappedRange: () => timestamps.buffer,
      unmap: nothing,
      destroy: nothing,
    }),
    createCommandEncoder,
    createShaderModule: ({ code }) => ({ code }),
    createComputePipeline: ({ compute }) => compute.module,
    createBindGroup: () => ({}),
    createBindGroupLayout: nothing,
    createPipelineLayout: nothing,
    createQuerySet: nothing,
    pushErrorScope: nothing,
    popErrorScope: async () => null,
    destroy: nothing,
  };
  const info = { vendor: '', architecture: '', device: 'mock', isFallbackAdapter: true };
  const adapter = { limits, features, info, requestDevice: async () => device };
  const gpu = { wgslLanguageFeatures: new Set(), requestAdapter: async () => adapter };
  return { gpu: gpu as unknown as GPU, queue: device.queue, submissions, timestamps };
}

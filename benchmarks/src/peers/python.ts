// PyTorch and the libraries on it, on the CPU or on CUDA. Their process times itself.
import { bytesOf, checkChoice, type DeviceInfo, type HostTensor } from '@lowbit/core';
import { f32Tensor, floatsOf, mapValues } from '../tensors.ts';
import type { OpenTarget, Routes, Route } from '../workers/routes.ts';
import { familyOf, type Inputs, type Outputs, type Problem, type Workload } from '../workload.ts';
import { checkEveryQuerySees, int8Product, peerInfo } from './common.ts';
import { modelProblem } from './model-problem.ts';
import { startPython } from './python-process.ts';

export interface PythonPeer {
  library: 'torch' | 'torchao' | 'bitsandbytes';
  precision: 'f32' | 'tf32' | 'bf16';
  processor: 'cpu' | 'cuda';
}

/** The further relative error that a peer's own arithmetic is allowed. */
const librarySlack = { torch: 0, torchao: 5e-3, bitsandbytes: 2e-2 };
const roundingSlack = { f32: 0, tf32: 2e-3, bf16: 1e-2 };

/**
 * Rounding that moves a ReLU's input by a share e switches about that share of the gates, and each
 * takes its whole gradient with it. So a training step is off by the root of e. A deep model's
 * rounding adds up to about as much.
 */
function slackOf({ library, precision }: PythonPeer, { name }: Workload): number {
  const rounding = roundingSlack[precision];
  return (
    librarySlack[library] +
    (['train', 'model'].includes(familyOf(name)) ? Math.sqrt(rounding) : rounding)
  );
}

/** Whether the CUDA peers are to run on the CPU, to rehearse them where there is no GPU. */
function cpuStandsIn(): boolean {
  const device = process.env.LOWBIT_TORCH_DEVICE || 'cuda';
  checkChoice('LOWBIT_TORCH_DEVICE', device, ['cuda', 'cpu']);
  return device === 'cpu';
}

/** The tensors that Python is given, and how its results become the workload's outputs. */
async function operandsOf(
  { name }: Workload,
  problem: Problem,
): Promise<{ tensors: Inputs; settings?: object; finish?: (results: Outputs) => Outputs }> {
  const { inputs } = problem;
  if (familyOf(name) === 'model') return modelProblem(problem);
  if (name !== 'gemm/int8')
    return { tensors: mapValues(inputs, (tensor) => f32Tensor(floatsOf(tensor), tensor.shape)) };
  const product = await int8Product(inputs);
  const codes = (side: 'a' | 'b'): HostTensor => ({
    dtype: 'i8',
    shape: inputs[side].shape,
    bytes: bytesOf(product[side]),
  });
  return {
    tensors: { a: codes('a'), b: codes('b') },
    finish: ({ c }) => ({ c: product.scale(c) }),
  };
}

export async function openPython(
  name: string,
  peer: PythonPeer,
  threads: number,
): Promise<OpenTarget> {
  const onCuda = peer.processor === 'cuda';
  const standIn = onCuda && cpuStandsIn();
  const { ask, close } = startPython(threads);
  const { version, deviceName } = await ask<{ version: string; deviceName: string | null }>(
    'open',
    {
      ...peer,
      threads,
      stand_in: standIn,
    },
  ).catch((error: unknown) => {
    close();
    throw error;
  });
  const info: DeviceInfo = {
    ...peerInfo(name, version, threads),
    ...(deviceName && { name: `${peer.library} ${version} on ${deviceName}` }),
    kind: standIn ? 'emulated' : 'hardware',
  };

  async function routes(workload: Workload, problem: Problem): Promise<Routes> {
    checkEveryQuerySees(problem.params);
    await ask('unload');
    const { tensors, settings = problem.params, finish } = await operandsOf(workload, problem);
    const { names } = await ask<{ names: string[] }>(
      'load',
      { workload: workload.name, settings },
      tensors,
    );
    const start = async (route: string): Promise<Route> => {
      const { key } = await ask<{ key: number }>('prepare', { route });
      let bytes: Partial<Record<'stateBytes' | 'peakBytes', number | null>> = {};
      return {
        slack: slackOf(peer, workload),
        params: workload.baselineParams?.(problem.params),
        arithmetic:
          peer.precision === 'f32' && !workload.baselineParams ? undefined : peer.precision,
        async outputs() {
          const reply = await ask<typeof bytes>('outputs', { key });
          bytes = { stateBytes: reply.stateBytes, peakBytes: reply.peakBytes };
          return finish?.(reply.outputs) ?? reply.outputs;
        },
        timeNs: async (count) => (await ask<{ ns: number }>('time', { key, count })).ns,
        clock: () => (onCuda ? 'device' : 'wall'),
        stateBytes: () => bytes.stateBytes ?? undefined,
        peakBytes: () => bytes.peakBytes ?? undefined,
        dispose: async () => void (await ask('drop', { key })),
      };
    };
    return Object.fromEntries(names.map((route) => [route, () => start(route)]));
  }

  return {
    info,
    routes,
    settle: async () => void (await ask('settle')),
    close: () => Promise.resolve(close()),
  };
}

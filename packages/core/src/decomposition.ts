import { arange } from './along-axis.ts';
import type { Device } from './device.ts';
import type { Driver, Scalars } from './driver.ts';
import { Expression, lazy } from './expression/expression.ts';
import { assign, compute, computeAll, reduce, reduceAll } from './expression/run.ts';
import {
  decompositionOf,
  greatestScalarsOf,
  type KernelSpec,
  operandsOf,
  opNames,
  scalarNamesOf,
  type Toolkit,
} from './ops/index.ts';
import type { Tensor } from './tensor.ts';

function toolkitOf(device: Device): Toolkit {
  return {
    run: (spec, operands, scalars) => device.run(spec as KernelSpec, operands, scalars),
    empty: (shape, dtype) => device.empty(shape, dtype),
    indices(length, valueAt) {
      const values = new Int32Array(length).map((_, index) => valueAt(index));
      return device.tensor(values, [length], 'i32');
    },
    scope: (work) => device.scope(work),
    uniform: (key) => new Expression({ kind: 'uniform', key }, []),
    ...{ lazy, compute, computeAll, assign, reduce, reduceAll, arange },
  };
}

/** Queues the simpler kernels that a fused op stands for, on checked operands of one axis. */
export function runDecomposition(
  device: Device,
  spec: KernelSpec,
  operands: Record<string, Tensor>,
  scalars: Scalars,
): void {
  device.scope(() => decompositionOf(spec)?.(spec, operands, scalars, toolkitOf(device)));
}

/** Runs a decomposition on made-up operands, for a device that only notes its kernels. */
export function traceDecomposition(device: Device, spec: KernelSpec): void {
  const operands = Object.entries(operandsOf(spec)).map(
    ([name, { dtype, length }]) => [name, device.empty([length], dtype)] as const,
  );
  const greatest = greatestScalarsOf(spec);
  const scalars = scalarNamesOf(spec).map((name) => [name, greatest[name] ?? 1] as const);
  runDecomposition(device, spec, Object.fromEntries(operands), Object.fromEntries(scalars));
}

const nothing = () => undefined;

/** Has every op, computes nothing, and reports each spec that it is asked to prepare. */
export function tracingDriver(onPrepare: (spec: KernelSpec) => void): Driver {
  const prepare = (spec: KernelSpec) => (onPrepare(spec), { launch: nothing });
  return {
    info: {
      backend: 'any backend',
      name: '',
      variant: '',
      kind: 'emulated',
      threads: 1,
      maxTensorBytes: 2 ** 33,
      details: {},
    },
    kernels: Object.fromEntries(opNames.map((op) => [op, prepare])),
    alloc: nothing,
    free: nothing,
    write: nothing,
    clear: nothing,
    read: ({ byteLength }) => Promise.resolve(new Uint8Array(byteLength)),
    finish: () => Promise.resolve(),
    close: () => Promise.resolve(),
  };
}

// The layers' fused ops as functions of float tensors. Call them inside a scope.
import { asF32 } from './quantized.ts';
import type { Tensor } from './tensor.ts';

export const defaultRmsEps = 1e-5;

function rowsOf({ length, shape }: Tensor) {
  const cols = shape[shape.length - 1];
  return { rows: length / cols, cols };
}

function widened(inputs: Record<string, Tensor>): Record<string, Tensor> {
  return Object.fromEntries(Object.entries(inputs).map(([name, x]) => [name, asF32(x, name)]));
}

/** Along the last axis. `rstd` is for {@link rmsNormBackward}. */
export function rmsNorm(x: Tensor, weight: Tensor, eps = defaultRmsEps) {
  const sizes = rowsOf(x);
  const outputs = { y: x.device.empty(x.shape), rstd: x.device.empty([sizes.rows]) };
  x.device.run({ op: 'rms-norm', ...sizes }, { ...widened({ x, weight }), ...outputs }, { eps });
  return outputs;
}

export function rmsNormBackward(inputs: Record<'x' | 'weight' | 'rstd' | 'dy', Tensor>) {
  const { x, weight } = inputs;
  const outputs = { dx: x.device.empty(x.shape), dweight: x.device.empty(weight.shape) };
  x.device.run({ op: 'rms-norm-backward', ...rowsOf(x) }, { ...widened(inputs), ...outputs });
  return outputs;
}

/** `silu(x) * up`. */
export function swiglu(x: Tensor, up: Tensor): Tensor {
  const y = x.device.empty(x.shape);
  x.device.run({ op: 'swiglu', length: x.length }, { ...widened({ x, up }), y });
  return y;
}

export function swigluBackward(inputs: Record<'x' | 'up' | 'dy', Tensor>) {
  const { device, shape, length } = inputs.x;
  const outputs = { dx: device.empty(shape), dup: device.empty(shape) };
  device.run({ op: 'swiglu-backward', length }, { ...widened(inputs), ...outputs });
  return outputs;
}

// Compiled against the installed package, and never run: what the type checker must know.
import {
  cast,
  compute,
  concat,
  dequantize,
  type DType,
  gather,
  hadamard,
  linear,
  mm,
  openDevice,
  permute,
  quantize,
  reduce,
  slice,
  type Tensor,
} from 'lowbit';
import { attention, type AttentionOptions, type KvCache } from 'lowbit/attention';
import type { QuantizedLinear, recipeNamed } from 'lowbit/fqt';
import type { Model } from 'lowbit/models';
import { backward, type Linear, type quantizeLayers, type Trainer } from 'lowbit/nn';
import { type createOptimizer, weightsOf } from 'lowbit/optim';

type Same<A, B> = [A, B] extends [B, A] ? (0 extends 1 & A ? false : true) : false;
/** Compiles only if the argument is a promise of exactly `Expected`. */
declare function gives<Expected>(): <Actual>(
  values: Promise<Actual>,
  ...mismatch: Same<Actual, Expected> extends true ? [] : [never]
) => void;
const floats = gives<Float32Array>();
const integers = gives<Int32Array>();
const either = gives<Float32Array | Int32Array>();

declare const dtype: DType;
declare const plain: Tensor;
declare const bytes: Uint8Array;
declare const cache: KvCache;
declare const layer: Linear;
declare const model: Model;
declare const quantizedLayer: QuantizedLinear;

const device = await openDevice();
const x = device.tensor([1, 2], [1, 2]);
const ids = device.tensor([0], [1], 'i32');
const quantized = quantize(x, { kind: 'symmetric', bits: 8, per: 'row' });

floats(x.read());
floats(device.zeros([1]).read());
floats(device.empty([1], 'bf16').read());
floats(device.upload({ dtype: 'f32', shape: [1], bytes }).read());
floats(device.scope(() => compute(plain)).read());
floats(x.reshape([2]).read());
floats(gather(slice(permute(concat([x, x], 0), [1, 0]), 0, 0, 1), ids).read());
floats(cast(plain, 'f16').read());
floats(dequantize(quantized).read());
floats(quantized.scales.read());
floats(hadamard(plain).read());
floats(reduce('sum', plain).read());
floats(linear(plain, plain).read());
floats(mm(plain, plain).read());
floats(mm(plain, plain, { transposeB: true }).read());
floats(attention(plain, plain, plain).read());
floats(cache.attend(plain).read());
floats(layer.predict(plain).read());
floats(layer.weight.value.read());
floats(model.predict(ids).read());
floats(backward(device, () => layer.forward(x)).loss.read());
floats(quantizedLayer.forward(plain, plain).read());
floats(quantizedLayer.backward(plain).dw.read());
floats(weightsOf(plain).read());

integers(ids.read());
integers(slice(ids.reshape([1, 1]), 0, 0, 1).read());
integers(compute(x, 'i8').read());
integers(quantized.codes.read());
integers(mm(plain, plain, { result: 'i32' }).read());

either(plain.read());
either(plain.reshape([1]).read());
either(device.zeros([1], dtype).read());
either(device.zeros([1], x.length > 1 ? 'f32' : 'i8').read());
either((x.length > 1 ? x : ids).read());
for (const tensor of [x, ids]) either(tensor.read());
for (const tensor of [x, plain]) either(tensor.read());

// @ts-expect-error: `gives` tells the types apart
floats(plain.read());
// @ts-expect-error: in both directions
either(x.read());

// An editor completes the literals of a union, which a plain `string` in it would swallow.
type Offered<Names, Name> = Extract<Names, Name>;
export const names: [
  Offered<Parameters<typeof openDevice>[0], 'webgpu'>,
  Offered<Parameters<typeof openDevice>[0], 'auto'>,
  Offered<Parameters<typeof recipeNamed>[0], 'hq-lss'>,
  Offered<Parameters<typeof quantizeLayers>[1], 'int8'>,
  Offered<Parameters<typeof createOptimizer>[0], 'adamw-4bit'>,
  Offered<ConstructorParameters<typeof Trainer>[1], 'adamw-4bit'>,
  Offered<AttentionOptions['method'], 'sage-vt'>,
] = ['webgpu', 'auto', 'hq-lss', 'int8', 'adamw-4bit', 'adamw-4bit', 'sage-vt'];

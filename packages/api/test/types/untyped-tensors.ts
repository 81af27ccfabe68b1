// Compiled against the installed package, and never run. All of it compiled when a tensor's type said
// nothing of its dtype and every name was a string, so it must go on compiling.
import {
  compute,
  concat,
  type Device,
  type DType,
  type HostTensor,
  matmul,
  type MatmulOptions,
  openDevice,
  permute,
  quantize,
  type QuantizedTensor,
  type Tensor,
} from 'lowbit';
import { type Backend, reference } from 'lowbit/backend';
import { type Gradients, recipeNamed, recipeNames } from 'lowbit/fqt';
import { type Input, Module, quantizeLayers, relu, type Variable } from 'lowbit/nn';

declare const name: string;
declare const dtype: DType;
declare const plain: Tensor;
declare const host: HostTensor;
declare const options: MatmulOptions;

const own: Backend = { name: 'own', open: (given) => reference.open(given) };
export const device = await openDevice(name);
await openDevice(own);
await openDevice('from-a-config-file');

export let changing = device.tensor([1, 2]);
changing = device.zeros([2], 'i32');
changing = plain;
export let codes = device.empty([2], 'i8');
codes = compute(codes);
codes = device.upload(host);
export let reshaped = codes.reshape([1, 2]);
reshaped = changing;

export const list = [device.zeros([1])];
list.push(plain, device.zeros([1], 'u4'), device.zeros([1], dtype), concat([codes, plain], 0));
export const named = new Map([['a', device.zeros([1])]]).set('b', codes);
export const isInteger = device.zeros([1]).dtype === 'i32';
export const parts: QuantizedTensor = {
  ...quantize(plain, { kind: 'symmetric', bits: 8, per: 'row' }),
  codes: plain,
  scales: plain,
};
export const gradients: Gradients = { dx: plain, dw: plain };

export const casts = [
  (await plain.read()) as Int32Array,
  (await plain.read()) as Float32Array,
  (await device.zeros([1]).read()) as Float32Array,
  (await device.zeros([1], dtype).read()) as Int32Array,
  (await device.zeros([1], JSON.parse('"i32"')).read()) as Int32Array,
  (await device.upload(JSON.parse('{}')).read()) as Int32Array,
  (await permute(JSON.parse('{}'), [0]).read()) as Int32Array,
  (await matmul(plain, plain, options).read()) as Int32Array,
  (await matmul(plain, plain, { result: 'i32' }).read()) as Int32Array,
];

async function generic<T extends Tensor>(x: T) {
  let y = permute(x, [1, 0]).reshape([1]);
  let values = await x.read();
  if (y.length > 1) [y, values] = [plain, new Int32Array(1)];
  return [y, values, await y.read()] as const;
}

await generic(codes);

export const readable: { read(): Promise<Float32Array | Int32Array> } = device.zeros([1]);
export const read: Awaited<ReturnType<Tensor['read']>>[] = [new Int32Array(), new Float32Array()];
export const made: ReturnType<Device['zeros']> = plain;
export const zeros: Device['zeros'] = (shape: readonly number[], type?: DType): Tensor =>
  device.zeros(shape, type);

export class Net extends Module {
  forward(x: Input): Variable {
    return relu(x);
  }

  override predict(x: Input): Tensor {
    return super.predict(x);
  }
}

quantizeLayers(new Net(), name, { layers: { head: name } });
export const recipes = [...recipeNames, name].map((each) => recipeNamed(each));
export const isRecipe = recipeNames.includes(name);

import {
  checkArguments,
  checkInstance,
  checkInteger,
  checkOptions,
  checkTensor,
  concat,
  dequantize,
  dispose,
  type FloatTensor,
  LowbitError,
  type QuantizedTensor,
  storedBytes,
  type Tensor,
  tensorsIn,
} from '@lowbit/core';
import { floatsOn } from '../checks.ts';
import { quantizeRows } from './quantizer.ts';
import { joined, Stamp, type StampedTensor } from './stamp.ts';

function extended(earlier: QuantizedTensor | undefined, added: QuantizedTensor): QuantizedTensor {
  if (!earlier) return added;
  const join = (part: 'codes' | 'scales' | 'offsets') =>
    concat(tensorsIn([earlier[part], added[part]]), 2);
  return { ...added, codes: join('codes'), scales: join('scales'), offsets: join('offsets') };
}

/**
 * Keys and values `[batch, heads, tokens, dim]` in about 4 bits, with a scale for each token and
 * head. The prompt is stored transformed, and decoded tokens plainly. No token is quantized twice.
 */
export class StampKvCache {
  readonly #stamp: Stamp;
  readonly #decodedBits: number;
  readonly #shapes: (readonly number[])[];
  /** Each holds the keys, then the values. */
  readonly #prompt: StampedTensor[];
  #decoded: QuantizedTensor[] = [];

  /** `k` and `v` are the prompt's. `stamp` must outlive the cache. */
  constructor(stamp: Stamp, k: Tensor, v: Tensor, options: { decodedBits?: number } = {}) {
    checkArguments('new StampKvCache(stamp, k, v, options)', arguments, 4);
    checkInstance('stamp', stamp, Stamp, 'a Stamp');
    checkTensor('k', k);
    checkOptions('StampKvCache', options, ['decodedBits']);
    const { decodedBits = 4 } = options;
    checkInteger('decodedBits', decodedBits, 1, 8);
    const { device } = k;
    this.#prompt = device.keep(
      device.scope(() => [
        stamp.quantize(floatsOn(device, 'k', k, ['batch', 'heads', stamp.tokens, 'dim'])),
        stamp.quantize(floatsOn(device, 'v', v, [...k.shape.slice(0, 3), 'dim'])),
      ]),
    );
    this.#stamp = stamp;
    this.#decodedBits = decodedBits;
    this.#shapes = [k.shape, v.shape];
  }

  get length(): number {
    return this.#stamp.tokens + (this.#decoded[0]?.codes.shape[2] ?? 0);
  }

  get bytes(): number {
    return storedBytes(this.#prompt, this.#decoded);
  }

  append(k: Tensor, v: Tensor): void {
    checkArguments('append(k, v)', arguments, 2);
    checkTensor('k', k);
    const { device } = this.#liveCodes();
    const decoded = device.scope(() =>
      Object.entries({ k, v }).map(([name, x], index) => {
        const floats = floatsOn(device, name, x, this.#shapes[index].with(2, k.shape[2] ?? 1));
        return extended(this.#decoded[index], quantizeRows(floats, this.#decodedBits));
      }),
    );
    dispose(this.#decoded);
    this.#decoded = device.keep(decoded);
  }

  /** All keys and values in f32, for attention: the transform passes through no mask or softmax. */
  restore(): { k: FloatTensor; v: FloatTensor } {
    checkArguments('restore()', arguments, 0);
    return this.#liveCodes().device.scope(() => {
      const [k, v] = this.#prompt.map((prompt, index) => {
        const decoded = this.#decoded.slice(index, index + 1).map(dequantize);
        return joined([this.#stamp.dequantize(prompt), ...decoded], 2);
      });
      return { k, v };
    });
  }

  dispose(): void {
    dispose(this.#prompt, this.#decoded);
  }

  #liveCodes(): Tensor {
    const { codes } = this.#prompt[0][0][0];
    if (codes.storage.disposed) throw new LowbitError('disposed', 'the cache has been disposed');
    return codes;
  }
}

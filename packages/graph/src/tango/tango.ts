// TANGO (Chen et al., SC 2023): training on per-tensor codes with stochastic rounding.
import {
  checkChoice,
  checkFlag,
  checkInteger,
  checkOptions,
  compute,
  type Expression,
  lazy,
  type MatmulOptions,
  mm,
  maxEncodingDepth,
  quantize,
  type QuantizedTensor,
  type RandomSource,
  type Rounding,
  Tensor,
  uniform,
} from '@lowbit/core';
import { largestCode } from '@lowbit/fqt/codes';
import { operation, type Variable } from '@lowbit/nn';
import type { Arithmetic } from '../engine.ts';
import type { Operand } from '../sparse.ts';
import { quantizingMatmul, perTensorScale } from './quantizing-matmul.ts';

/** How a `GraphNetwork` quantizes its training by TANGO. */
export interface TangoOptions {
  /** 2 to 8. Default 8. Up to 4 are stored as nibbles. */
  bits?: number;
  /** Default `stochastic`. `nearest` is an ablation. */
  rounding?: Rounding;
  /** Quantizes the last layer too: an ablation. Default false. */
  lastLayer?: boolean;
  /** False quantizes a tensor again for each kernel that reads it: an ablation. Default true. */
  cache?: boolean;
  /** Runs a sparse product for each head of a GAT. See `fasterPerHead`. Default false. */
  perHead?: boolean;
}

/** A dense product, and what its backward pass reads: first the two operands. */
interface Product {
  value: Tensor;
  saved: Operand[];
}

/** Without its `largest` magnitude, `x` is read twice. An expression is never stored. */
export function quantizePerTensor(
  x: Tensor | Expression,
  bits: number,
  random?: RandomSource,
  largest?: Tensor,
): QuantizedTensor {
  // The sparse kernels take nothing narrower than nibbles, and those decode alike at any width.
  const scheme = { kind: 'symmetric', bits: Math.max(bits, 3), per: 'tensor' } as const;
  if (x instanceof Tensor && bits === scheme.bits && !largest) {
    return quantize(x, { ...scheme, rounding: random ? 'stochastic' : 'nearest' }, random);
  }
  const top = largestCode(bits);
  const scales = perTensorScale(x, bits, largest);
  const inverse = compute(lazy(scales).inverseOrZero());
  const steps = random ? lazy(x).mulAdd(inverse, uniform(random)).floor() : lazy(x).mul(inverse);
  return { scheme, scales, codes: compute(steps.clamp(-top, top), bits > 4 ? 'i8' : 'i4') };
}

/**
 * A tensor's codes are found again for as long as they live. They do so while a backward pass
 * needs them, and so never outlast the update that changes the weights.
 */
export class Tango implements Arithmetic {
  bits: number;
  perHead: boolean;
  /** The tensors quantized so far. Each draws its own random numbers. */
  draws = 0;
  readonly lastLayer: boolean;
  readonly #source?: RandomSource;
  readonly #cache?: WeakMap<Tensor, QuantizedTensor>;
  /** The greatest magnitudes that products found in their results. */
  readonly #largest = new WeakMap<Tensor | Expression, Tensor>();

  constructor(source: RandomSource, options: TangoOptions = {}) {
    checkOptions('tango', options, ['bits', 'rounding', 'lastLayer', 'cache', 'perHead']);
    const {
      bits = 8,
      rounding = 'stochastic',
      lastLayer = false,
      cache = true,
      perHead = false,
    } = options;
    for (const [name, flag] of Object.entries({ lastLayer, cache, perHead })) checkFlag(name, flag);
    checkInteger('bits', bits, 2, 8);
    checkChoice('rounding', rounding, ['stochastic', 'nearest']);
    this.bits = bits;
    this.perHead = perHead;
    this.lastLayer = lastLayer;
    if (rounding === 'stochastic') this.#source = source;
    if (cache) this.#cache = new WeakMap();
  }

  encode(x: Operand | Expression): QuantizedTensor {
    if ('codes' in x) return x;
    return quantizePerTensor(x, this.bits, this.#draw(), this.#largestOf(x));
  }

  hold(x: Tensor): Operand {
    if (!this.#cache) return x;
    const codes = this.#codesOf(x) ?? this.encode(x);
    this.#cache.set(x, codes);
    return codes;
  }

  linear(input: Variable, weight: Variable, rowScales?: Tensor): Variable {
    return operation([input, weight], ({ value: left }, { value: right }) => {
      const forward =
        this.#fusedProduct(left, right, rowScales) ?? this.#unfusedProduct(left, right, rowScales);
      const [x, w] = forward.saved;
      return {
        ...forward,
        backward: (dy, [needsX, needsW]) => {
          const held = this.hold(dy);
          return [
            needsX ? this.#mm(held, w) : undefined,
            needsW ? this.#mm(held, x, { transposeA: true }) : undefined,
          ];
        },
      };
    });
  }

  #mm(a: Operand, b: Operand, options?: MatmulOptions): Tensor {
    return mm(this.encode(a), this.encode(b), options);
  }

  #unfusedProduct(input: Tensor, weight: Tensor, rowScales?: Tensor): Product {
    const [x, w] = [this.hold(input), this.hold(weight)];
    let left = this.encode(x);
    if (rowScales) {
      const scales = compute(lazy(rowScales).mul(left.scales));
      left = { ...left, scheme: { ...left.scheme, per: 'row' }, scales };
    }
    return { value: this.#mm(left, w, { transposeB: true }), saved: [x, w] };
  }

  /** Quantizes `x` inside the product, where that kernel applies. */
  #fusedProduct(x: Tensor, w: Tensor, rowScales?: Tensor): Product | undefined {
    const fits = this.bits > 2 && x.shape[1] <= maxEncodingDepth;
    if (!this.#cache || !fits || this.#codesOf(x)) return undefined;
    const options = { random: this.#draw(), largest: this.#largestOf(x), rowScales };
    const weights = this.encode(this.hold(w));
    const { y, x: codes, largest } = quantizingMatmul(x, weights, options);
    this.#cache.set(x, codes);
    this.#largest.set(y, largest);
    return { value: y, saved: [codes, weights, largest] };
  }

  #draw(): RandomSource | undefined {
    const step = this.draws++;
    return this.#source && { ...this.#source, step };
  }

  #codesOf(x: Tensor): QuantizedTensor | undefined {
    const known = this.#cache?.get(x);
    return known?.codes.storage.disposed ? undefined : known;
  }

  #largestOf(x: Tensor | Expression): Tensor | undefined {
    const known = this.#largest.get(x);
    return known?.storage.disposed ? undefined : known;
  }
}

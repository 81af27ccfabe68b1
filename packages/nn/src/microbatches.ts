// Joins microbatches into the loss and the gradients of one batch. A loss is a sum of terms, each a
// mean with its own count. The totals are known only after the last microbatch, so each term keeps
// its own sums, weighted by its counts, until then.
import {
  assign,
  compute,
  type Device,
  dispose,
  elementCount,
  type Expression,
  lazy,
  linearGroupSize,
  type LinearWeights,
  randomKey,
  type RandomSource,
  type Tensor,
  type Value,
} from '@lowbit/core';
import { weightsOf } from '@lowbit/optim';
import { ofParameters, sweep, type SweepOptions } from './backward.ts';
import type { HeldType } from './precision.ts';
import type { Recording } from './tape.ts';
import type { Parameter, Variable } from './variable.ts';

interface Term {
  readonly value: Variable;
  /** Undefined for an operation that does not say. It then weighs the same in each microbatch. */
  readonly count?: Value;
}

/** The means that `loss` is made of, by arithmetic on single numbers. There is at least one term. */
function termsOf({ entries, loss }: Recording): Term[] {
  const producers = new Map(entries.map((entry) => [entry.output, entry]));
  const [terms, seen]: [Term[], Set<Variable>] = [[], new Set()];
  const isNumber = (input: Variable) => producers.has(input) && elementCount(input.shape) === 1;
  for (const waiting = [loss]; waiting.length > 0;) {
    const value = waiting.pop() as Variable;
    if (seen.has(value)) continue;
    seen.add(value);
    const { inputs = [], count } = producers.get(value) ?? {};
    const parts = count === undefined ? inputs.filter(isNumber) : [];
    const reduces = inputs.some((input) => producers.has(input)) && parts.length === 0;
    if (count !== undefined || reduces) terms.push({ value, count });
    waiting.push(...parts.toReversed());
  }
  return terms.length > 0 ? terms : [{ value: loss }];
}

/** The weight of a term that counts nothing. It tells only if no microbatch counts anything. */
const leastWeight = 2 ** -30;

/** The sum of one parameter's gradients. Its tensors belong to no scope. */
interface GradientSum {
  readonly held: unknown;
  add(gradient: Expression, random: RandomSource): void;
  /** In floats. The caller may change it. */
  total(): Tensor;
}

function floatSum({ device, shape }: Parameter, dtype: HeldType): GradientSum {
  const held = device.keep(device.empty(shape, dtype));
  let empty = true;
  return {
    held,
    add(gradient) {
      assign(held, empty ? gradient : gradient.add(held));
      empty = false;
    },
    total: () => held,
  };
}

/** For weights that are codes: as in LPMM, the sum has 8 bits and is rounded at random. */
function codedSum({ device, shape }: Parameter): GradientSum {
  const length = elementCount(shape);
  const held: LinearWeights = device.keep({
    codes: device.zeros(shape, 'u8'),
    scales: device.zeros([Math.ceil(length / linearGroupSize)]),
  });
  return {
    held,
    add: (gradient, random) =>
      device.run(
        { op: 'linear-encode', length, bits: 8, rounding: 'stochastic', accumulate: true },
        { x: compute(gradient), ...held },
        { ...randomKey(random) },
      ),
    total: () => weightsOf(held),
  };
}

interface TermSums {
  readonly weight: Tensor;
  readonly loss: Tensor;
  readonly gradients: Map<Parameter, GradientSum>;
}

/** Clear of the streams of initializers, from 2^40, and of optimizers, from 2^52. */
const firstStream = 2 ** 48;

/** Its methods run inside a scope. Dispose of it when the step is over. */
export class JoinedBatch {
  readonly #terms: TermSums[] = [];
  #roundings = 0;

  /** `random` has the run's seed and step. Float sums are held as `dtype`. */
  constructor(
    private readonly device: Device,
    private readonly random: RandomSource,
    private readonly dtype: HeldType,
  ) {}

  /** Takes one backward pass for each term. Terms are matched by their order in the loss. */
  add(recording: Recording): void {
    const [first, ...others] = termsOf(recording);
    const stops = others.map(({ value }) => value);
    const numberOf = ({ value }: Variable) => lazy(value.reshape([]));
    // The first term also takes what belongs to none, such as a constant or a penalty on weights.
    let rest = numberOf(recording.loss);
    const weights = [first, ...others].map((term, index) => this.#weigh(index, term));
    const slopes = this.#sweep(0, weights[0], recording, { stops, again: others.length > 0 });
    others.forEach(({ value }, before) => {
      const [index, seed] = [before + 1, slopes.get(value)];
      if (!seed) return;
      const part = lazy(compute(numberOf(value).mul(seed.reshape([]))));
      rest = lazy(compute(rest.sub(part)));
      this.#addLoss(index, part.mul(weights[index]));
      const again = index < others.length;
      this.#sweep(index, weights[index], { ...recording, loss: value }, { seed, again });
    });
    this.#addLoss(0, rest.mul(weights[0]));
  }

  get parameters(): Parameter[] {
    return [...new Set(this.#terms.flatMap(({ gradients }) => [...gradients.keys()]))];
  }

  loss(): Tensor {
    const total = this.device.zeros([]);
    for (const { loss, weight } of this.#terms) assign(total, lazy(loss).div(weight).add(total));
    return total;
  }

  /** Ask once for each parameter: it is worked out in the place of the sums. */
  gradient(parameter: Parameter, factor = 1): Tensor {
    let joined: Tensor | undefined;
    for (const { weight, gradients } of this.#terms) {
      const total = gradients.get(parameter)?.total();
      if (!total) continue;
      const share = compute(lazy(factor).div(weight));
      assign(total, lazy(total).mulAdd(share, joined ?? 0));
      joined = total;
    }
    return joined as Tensor;
  }

  dispose(): void {
    dispose(this.#terms);
  }

  #weigh(index: number, { count = 1 }: Term): Tensor {
    const { device } = this;
    const sums = (this.#terms[index] ??= device.keep({
      weight: device.zeros([]),
      loss: device.zeros([]),
      gradients: new Map(),
    }));
    const weight = device.empty(lazy(count).shape);
    assign(weight, lazy(count).max(leastWeight));
    assign(sums.weight, lazy(sums.weight).add(weight.reshape([])));
    return weight.reshape([]);
  }

  #addLoss(index: number, weighted: Expression): void {
    const { loss } = this.#terms[index];
    assign(loss, weighted.add(loss));
  }

  /** Gradients are weighted last, so that recipes see them at the size that one batch gives. */
  #sweep(index: number, weight: Tensor, recording: Recording, options: SweepOptions) {
    const { gradients } = this.#terms[index];
    const sink = (parameter: Parameter, gradient: Tensor) => {
      const sum =
        gradients.get(parameter) ??
        (parameter.stored.is('linear') ? codedSum(parameter) : floatSum(parameter, this.dtype));
      gradients.set(parameter, sum);
      const stream = firstStream + this.#roundings++;
      sum.add(lazy(gradient).mul(weight), { ...this.random, stream });
    };
    const left = sweep(recording, { ...options, sink });
    for (const [parameter, gradient] of ofParameters(left)) sink(parameter, gradient);
    return left;
  }
}

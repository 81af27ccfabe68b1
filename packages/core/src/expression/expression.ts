import { checkArguments, describeArgument } from '../arguments.ts';
import { badInput } from '../errors.ts';
import type { Operation } from '../ops/index.ts';
import { type RandomKey, randomKey, type RandomSource } from '../random.ts';
import { Tensor } from '../tensor.ts';

/** An operand of an expression: another expression, a tensor or a number. */
export type Value = Expression | Tensor | number;

/** @internal */
export type Term =
  | { readonly kind: 'tensor'; readonly tensor: Tensor }
  | { readonly kind: 'constant'; readonly value: number }
  | { readonly kind: 'uniform'; readonly key: RandomKey }
  | {
      readonly kind: 'operation';
      readonly operation: Operation;
      readonly sources: readonly Expression[];
    };

/** Shapes line up at their last axes, and an axis of 1 repeats, as in NumPy. */
export function broadcastShape(a: readonly number[], b: readonly number[]): readonly number[] {
  let result = a.length >= b.length ? a : b;
  const shorter = result === a ? b : a;
  for (
    let axis = 0, target = result.length - shorter.length;
    axis < shorter.length;
    axis++, target++
  ) {
    if (shorter[axis] === 1 || shorter[axis] === result[target]) continue;
    if (result[target] !== 1) {
      throw badInput(`the shapes [${a.join(', ')}] and [${b.join(', ')}] do not broadcast`);
    }
    result = result.with(target, shorter[axis]);
  }
  return result;
}

function apply(operation: Operation, ...values: Value[]): Expression {
  const sources = values.map((value) => lazy(value));
  let { shape } = sources[0];
  for (const source of sources) shape = broadcastShape(shape, source.shape);
  return new Expression({ kind: 'operation', operation, sources }, shape);
}

/**
 * Elementwise f32 arithmetic that has not run yet. `compute`, `assign` and `reduce` run a whole
 * expression as one kernel, with no tensor in between. Numbers in it may change from call to call
 * without compiling anything. Every element is worked out in full, so compute a value that is shared
 * by a whole row, such as a scale's reciprocal, beforehand.
 */
export class Expression {
  /** @internal */
  readonly term: Term;
  readonly shape: readonly number[];

  /** @internal */
  constructor(term: Term, shape: readonly number[]) {
    this.term = term;
    this.shape = shape;
  }

  add(other: Value): Expression {
    checkArguments('add(other)', arguments, 1);
    return apply('add', this, other);
  }

  sub(other: Value): Expression {
    checkArguments('sub(other)', arguments, 1);
    return apply('sub', this, other);
  }

  mul(other: Value): Expression {
    checkArguments('mul(other)', arguments, 1);
    return apply('mul', this, other);
  }

  div(other: Value): Expression {
    checkArguments('div(other)', arguments, 1);
    return apply('div', this, other);
  }

  /** `this * factor + addend`. */
  mulAdd(factor: Value, addend: Value): Expression {
    checkArguments('mulAdd(factor, addend)', arguments, 2);
    return apply('mulAdd', this, factor, addend);
  }

  square(): Expression {
    checkArguments('square()', arguments, 0);
    return this.mul(this);
  }

  /** `1 / this`, but 0 where that would not be finite: the reciprocal of a scale. */
  inverseOrZero(): Expression {
    checkArguments('inverseOrZero()', arguments, 0);
    return this.abs()
      .less(2 ** -126)
      .select(0, lazy(1).div(this));
  }

  min(other: Value): Expression {
    checkArguments('min(other)', arguments, 1);
    return apply('min', this, other);
  }

  max(other: Value): Expression {
    checkArguments('max(other)', arguments, 1);
    return apply('max', this, other);
  }

  clamp(low: Value, high: Value): Expression {
    checkArguments('clamp(low, high)', arguments, 2);
    return apply('clamp', this, low, high);
  }

  abs(): Expression {
    checkArguments('abs()', arguments, 0);
    return apply('abs', this);
  }

  sign(): Expression {
    checkArguments('sign()', arguments, 0);
    return apply('sign', this);
  }

  sqrt(): Expression {
    checkArguments('sqrt()', arguments, 0);
    return apply('sqrt', this);
  }

  exp(): Expression {
    checkArguments('exp()', arguments, 0);
    return apply('exp', this);
  }

  log(): Expression {
    checkArguments('log()', arguments, 0);
    return apply('log', this);
  }

  tanh(): Expression {
    checkArguments('tanh()', arguments, 0);
    return apply('tanh', this);
  }

  floor(): Expression {
    checkArguments('floor()', arguments, 0);
    return apply('floor', this);
  }

  /** Ties go to the even number. */
  round(): Expression {
    checkArguments('round()', arguments, 0);
    return apply('round', this);
  }

  /** Comparisons give 1 or 0. */
  less(other: Value): Expression {
    checkArguments('less(other)', arguments, 1);
    return apply('less', this, other);
  }

  lessEqual(other: Value): Expression {
    checkArguments('lessEqual(other)', arguments, 1);
    return apply('lessEqual', this, other);
  }

  greater(other: Value): Expression {
    checkArguments('greater(other)', arguments, 1);
    return apply('less', other, this);
  }

  equal(other: Value): Expression {
    checkArguments('equal(other)', arguments, 1);
    return apply('equal', this, other);
  }

  /** `whereSet` where this is not 0, else `whereZero`. */
  select(whereSet: Value, whereZero: Value): Expression {
    checkArguments('select(whereSet, whereZero)', arguments, 2);
    return apply('select', this, whereSet, whereZero);
  }
}

/** Starts an expression from a tensor of any type, or from a finite number. */
export function lazy(value: Value): Expression {
  checkArguments('lazy(value)', arguments, 1);
  if (value instanceof Expression) return value;
  if (value instanceof Tensor)
    return new Expression({ kind: 'tensor', tensor: value }, value.shape);
  if (typeof value !== 'number' || !Number.isFinite(Math.fround(value))) {
    throw badInput(
      `expected a tensor, or a number that is finite as an f32, not ${describeArgument(value)}`,
    );
  }
  return new Expression({ kind: 'constant', value }, []);
}

/** A random number in [0, 1) for each element of the result. One kernel takes up to two sources. */
export function uniform(source: RandomSource): Expression {
  checkArguments('uniform(source)', arguments, 1);
  return new Expression({ kind: 'uniform', key: randomKey(source) }, []);
}

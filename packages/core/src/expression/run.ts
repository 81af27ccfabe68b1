import type { DType } from '../dtype.ts';
import { badInput, checkInteger } from '../errors.ts';
import type { MapSpec, ReduceSpec } from '../ops/index.ts';
import { Tensor } from '../tensor.ts';
import { Compilation } from './compile.ts';
import { broadcastShape, lazy, type Value } from './expression.ts';

export type Reduction = ReduceSpec['outputs'][number]['kind'];

/** A value, and where it goes: a new tensor of some type, or an existing tensor. */
export type Output = readonly [value: Value, target: DType | Tensor];

/**
 * Runs several expressions as one kernel, at the shape that they broadcast to. All read the tensors
 * as they were before. Integer targets are rounded to nearest even, and saturate.
 */
export function computeAll(outputs: readonly Output[]): Tensor[] {
  const roots = outputs.map(([value]) => lazy(value));
  const existing = outputs.map(([, target]) => target).filter((target) => target instanceof Tensor);
  const shape = broadcastShape([...roots, ...existing].map((part) => part.shape));
  const compilation = new Compilation(roots);
  const specs: MapSpec['outputs'] = outputs.map(([, target], index) => {
    const source = compilation.results[index];
    if (!(target instanceof Tensor)) return { source, dtype: target };
    return { source, dtype: target.dtype, into: compilation.inputOf(target) };
  });
  const { device, operands, scalars } = compilation;
  const { program } = compilation.program(shape);
  return device.scope(() => {
    const results = outputs.map(([, target], index) =>
      target instanceof Tensor ? target : (operands[`y${index}`] = device.empty(shape, target)),
    );
    device.run({ op: 'map', ...program, outputs: specs }, operands, scalars);
    return results;
  });
}

/** Runs an expression into a new tensor. */
export function compute(value: Value, dtype: DType = 'f32'): Tensor {
  return computeAll([[value, dtype]])[0];
}

/** Runs an expression into `target`, which the expression may read. */
export function assign(target: Tensor, value: Value): void {
  computeAll([[value, target]]);
}

/** An axis counted from the end if negative. */
export function axisOf(tensor: { shape: readonly number[] }, axis: number): number {
  const rank = tensor.shape.length;
  checkInteger(`an axis of [${tensor.shape.join(', ')}]`, axis, -rank, rank - 1);
  return axis < 0 ? axis + rank : axis;
}

/**
 * Several reductions in one pass, over `axes` or by default over all. The f32 results keep those
 * axes with size 1, so that they broadcast against the input.
 */
export function reduceAll(
  reductions: readonly (readonly [kind: Reduction, value: Value])[],
  axes?: readonly number[],
): Tensor[] {
  if (reductions.length === 0) throw badInput('there is nothing to reduce');
  const roots = reductions.map(([, value]) => lazy(value));
  const shape = broadcastShape(roots.map((root) => root.shape));
  const reduced = axes?.map((axis) => axisOf({ shape }, axis)) ?? [...shape.keys()];
  const compilation = new Compilation(roots);
  const { merged, program } = compilation.program(shape, reduced);
  const runs = [...merged.keys()].filter((axis) => reduced.includes(merged[axis][0]));
  if (runs.length === 0) return computeAll(roots.map((root) => [root, 'f32']));
  // A kernel reduces one run of axes. The longest goes first, and leaves little for the others.
  const axis = runs.reduce((best, run) => (program.shape[run] >= program.shape[best] ? run : best));
  const resultShape = shape.map((size, index) => (merged[axis].includes(index) ? 1 : size));
  const outputs = reductions.map(([kind], index) => ({ source: compilation.results[index], kind }));
  const { device, operands, scalars } = compilation;
  return device.scope(() => {
    const results = outputs.map((_, index) => (operands[`y${index}`] = device.empty(resultShape)));
    device.run({ op: 'reduce', ...program, axis, outputs }, operands, scalars);
    if (runs.length === 1) return results;
    return results.map((partial, index) => reduce(outputs[index].kind, partial, reduced));
  });
}

export function reduce(kind: Reduction, value: Value, axes?: readonly number[]): Tensor {
  return reduceAll([[kind, value]], axes)[0];
}

import { checkArguments, checkList, describeArgument } from '../arguments.ts';
import { DataCache } from '../data-cache.ts';
import { describeTensor, type DType, elementCount } from '../dtype.ts';
import { badInput, checkChoice, checkInteger } from '../errors.ts';
import { axisOf } from '../shape.ts';
import { checkTensor, Tensor } from '../tensor.ts';
import type { FloatTensor, TensorOf } from '../tensor-types.ts';
import { compileMap, compileReduce, type Reduction } from './compile.ts';
import { broadcastShape, lazy, type Value } from './expression.ts';
import { outputNames, Trace } from './trace.ts';

export type { Reduction };

/** A value, and where it goes: a new tensor of some type, or an existing tensor. */
export type Output = readonly [value: Value, target: DType | Tensor];

const maxCachedFormulas = 1024;
const maps = new DataCache(maxCachedFormulas, compileMap);
const reductions = new DataCache(maxCachedFormulas, compileReduce);

/**
 * Runs several expressions as one kernel, at the shape that they broadcast to. All read the tensors
 * as they were before. Integer targets are rounded to nearest even, and saturate.
 */
export function computeAll(outputs: readonly Output[]): Tensor[] {
  checkArguments('computeAll(outputs)', arguments, 1);
  checkList('the outputs', outputs);
  checkInteger('the number of outputs', outputs.length, 1, outputNames.length);
  const trace = new Trace();
  let shape: readonly number[] = [];
  const traced = outputs.map((output) => {
    if (!Array.isArray(output) || output.length !== 2) {
      throw badInput('each output is a pair [value, target]');
    }
    const [value, target] = output as Output;
    const root = lazy(value);
    shape = broadcastShape(shape, root.shape);
    if (typeof target === 'string') return [trace.stepOf(root), target] as const;
    if (!(target instanceof Tensor)) {
      throw badInput(`a target is a tensor or the name of a type, not ${describeArgument(target)}`);
    }
    shape = broadcastShape(shape, target.shape);
    return [trace.stepOf(root), trace.inputOf(target)] as const;
  });
  const { device, operands, scalars } = trace;
  const spec = maps.get([trace.formula, shape, traced]);
  return device.scope(() => {
    const results = outputs.map(([, target], index) => {
      if (typeof target === 'string')
        return (operands[outputNames[index]] = device.empty(shape, target));
      if (target.length === elementCount(shape)) return target;
      throw badInput(`${describeTensor(target)} cannot hold a result of [${shape.join(', ')}]`);
    });
    device.run(spec, operands, scalars);
    return results;
  });
}

/** Runs an expression into a new tensor. */
export function compute<D extends DType = 'f32'>(value: Value, dtype = 'f32' as D): TensorOf<D> {
  checkArguments('compute(value, dtype)', arguments, 2);
  return computeAll([[value, dtype]])[0];
}

/** Runs an expression into `target`, which the expression may read. */
export function assign(target: Tensor, value: Value): void {
  checkArguments('assign(target, value)', arguments, 2);
  checkTensor('the target', target);
  computeAll([[value, target]]);
}

/**
 * Several reductions in one pass, over `axes` or by default over all. The f32 results keep those
 * axes with size 1, so that they broadcast against the input.
 */
export function reduceAll(
  outputs: readonly (readonly [kind: Reduction, value: Value])[],
  axes?: readonly number[],
): Tensor[] {
  checkInteger('the number of reductions', outputs.length, 1, outputNames.length);
  const trace = new Trace();
  let shape: readonly number[] = [];
  const traced = outputs.map(([kind, value]) => {
    checkChoice('a reduction', kind, ['sum', 'max', 'min']);
    const root = lazy(value);
    shape = broadcastShape(shape, root.shape);
    return [trace.stepOf(root), kind] as const;
  });
  if (axes !== undefined && !Array.isArray(axes)) {
    throw badInput(`the axes of a reduction are a list, not ${describeArgument(axes)}`);
  }
  const reduced =
    axes?.map((axis: number) => axisOf({ shape }, axis)) ?? shape.map((_, axis) => axis);
  if (reduced.every((axis) => shape[axis] === 1)) {
    return computeAll(outputs.map(([, value]) => [value, 'f32']));
  }
  const { device, operands, scalars } = trace;
  const { spec, resultShape, complete } = reductions.get([trace.formula, shape, traced, reduced]);
  return device.scope(() => {
    const results = outputs.map(
      (_, index) => (operands[outputNames[index]] = device.empty(resultShape)),
    );
    device.run(spec, operands, scalars);
    return complete
      ? results
      : outputs.map(([kind], index) => reduce(kind, results[index], reduced));
  });
}

/**
 * The sum, maximum or minimum over `axes`, or by default over all. The f32 result keeps those axes
 * with size 1, like PyTorch's `keepdim`.
 */
export function reduce(kind: Reduction, value: Value, axes?: readonly number[]): FloatTensor {
  checkArguments('reduce(kind, value, axes)', arguments, 3);
  return reduceAll([[kind, value]], axes)[0];
}

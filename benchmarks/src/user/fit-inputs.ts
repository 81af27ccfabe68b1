// Fits the tensors of a user's file to a workload.
import {
  badInput,
  decodeValues,
  describeTensor,
  elementCount,
  type HostTensor,
  isFloat,
} from '@lowbit/core';
import { type Params, resolveParams } from '../params.ts';
import { f32Tensor, floatsOf, keyOfAxis, mapValues } from '../tensors.ts';
import type { Inputs, Workload } from '../workload.ts';

export type Describe = (name: string) => Omit<HostTensor, 'bytes'>;

/** Labels and the ends of edges are plain lists, and may be integers of any width. */
const isList = (axes: readonly string[]) => axes.length === 1 && axes[0] === keyOfAxis(axes[0]);

/** Workloads take ids as f32. */
function idsAsF32({ dtype, shape, bytes }: HostTensor, subject: string): HostTensor {
  const ids = decodeValues(dtype, bytes, elementCount(shape));
  const index = ids.findIndex((id) => Math.abs(id) > 2 ** 24);
  if (index >= 0)
    throw badInput(`${subject}: element ${index} is ${ids[index]}; the limit is 2^24`);
  return f32Tensor(new Float32Array(ids), shape);
}

/** The sizes that each of `axes` stands for in `shape`, or undefined if the ranks do not fit. */
function splitShape(axes: readonly string[], shape: readonly number[]): number[][] | undefined {
  const extra = shape.length - axes.length;
  const hasRest = axes.some((axis) => axis !== keyOfAxis(axis));
  if (hasRest ? extra < -1 : extra !== 0) return undefined;
  const left = [...shape];
  return axes.map((axis) => left.splice(0, axis === keyOfAxis(axis) ? 1 : extra + 1));
}

/** For each key that names an axis, the sizes that it stands for in the file. */
function axesInFile(
  workload: Workload,
  describe: Describe,
  file: string,
): Record<string, number[]> {
  const seen = new Map<string, { sizes: number[]; tensor: string }>();
  for (const [name, axes] of Object.entries(workload.inputs)) {
    const { dtype, shape } = describe(name);
    const tensor = `${name} is ${describeTensor({ dtype, shape })}`;
    const needed = `${workload.name} needs ${name} [${axes.join(', ')}]`;
    const parts = splitShape(axes, shape);
    if (!parts) throw badInput(`${file}: ${tensor}, but ${needed}`);
    if (shape.includes(0)) throw badInput(`${file}: ${tensor}, which has no elements`);
    if (!isFloat(dtype) && !isList(axes) && !(dtype === 'i8' && workload.takesInt8)) {
      const types = workload.takesInt8 ? 'f32, f16, bf16 or i8' : 'f32, f16 or bf16';
      throw badInput(`${file}: ${tensor}, but ${workload.name} takes ${types}`);
    }
    axes.map(keyOfAxis).forEach((key, index) => {
      const earlier = seen.get(key);
      if (earlier && earlier.sizes.join() !== parts[index].join()) {
        throw badInput(
          `${file}: ${earlier.tensor} and ${tensor}, which differ in ${key}; ${needed}`,
        );
      }
      seen.set(key, earlier ?? { sizes: parts[index], tensor });
    });
  }
  return Object.fromEntries([...seen].map(([key, { sizes }]) => [key, sizes]));
}

/** The workload's keys, with the sizes taken from the file. A size in `given` must agree. */
export function fitFile(
  workload: Workload,
  given: Partial<Params>,
  describe: Describe,
  file: string,
): { params: Params; outputShapes: Record<string, number[]> } {
  const axes = axesInFile(workload, describe, file);
  const sizes = mapValues(axes, elementCount);
  const params = resolveParams(workload.params, { ...sizes, ...given });
  for (const [key, size] of Object.entries(sizes)) {
    if (params[key] !== size) {
      throw badInput(`${key} is set to ${params[key]}, but it is ${size} in ${file}`);
    }
  }
  const shapeOf = (keys: readonly string[]) =>
    keys.map(keyOfAxis).flatMap((key) => axes[key] ?? Number(params[key] ?? key));
  return { params, outputShapes: mapValues(workload.outputs, shapeOf) };
}

/** Reads what the workload needs. NaN and infinity are refused: no result could be checked. */
export async function readInputs(
  workload: Workload,
  read: (name: string) => Promise<HostTensor>,
  file: string,
): Promise<Inputs> {
  const inputs: Record<string, HostTensor> = {};
  for (const [name, axes] of Object.entries(workload.inputs)) {
    const tensor = await read(name);
    const isKept = isFloat(tensor.dtype) || (tensor.dtype === 'i8' && workload.takesInt8);
    inputs[name] = isList(axes) && !isKept ? idsAsF32(tensor, `${file}: ${name}`) : tensor;
    const values = floatsOf(inputs[name]);
    const index = values.findIndex((value) => !Number.isFinite(value));
    if (index >= 0) {
      throw badInput(`${file}: ${name} is not finite: element ${index} is ${values[index]}`);
    }
  }
  return inputs;
}

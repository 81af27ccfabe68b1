// Checks a config file's workloads at run time, so that a bug in one fails only its rows, with advice.
import {
  describeValue,
  elementCount,
  isRecord,
  LowbitError,
  messageOf,
  Tensor,
} from '@lowbit/core';
import type { Params } from '../params.ts';
import { shapesOf } from '../tensors.ts';
import type { PreparedCase, Workload } from '../workload.ts';

/** A bug in a user's workload, as opposed to a size or a device that is unavailable. */
export class WorkloadFault extends LowbitError {
  constructor(message: string, cause?: unknown) {
    super('bad-input', message, { cause });
  }
}

const describe = (value: unknown) =>
  ArrayBuffer.isView(value) ? `a ${value.constructor.name}` : describeValue(value);

/** The file and line of the innermost call, without its folder. */
function placeOf(error: unknown): string {
  const [, place] = /^\s+at .*?([^\\/(]+:\d+):\d+\)?$/m.exec((error as Error)?.stack ?? '') ?? [];
  return place ? ` at ${place}` : '';
}

function faultOf(error: unknown, call: string): LowbitError {
  if (!(error instanceof LowbitError))
    return new WorkloadFault(`${call} threw${placeOf(error)}: ${messageOf(error)}`, error);
  const isUserBug =
    ['bad-input', 'disposed'].includes(error.code) && !(error instanceof WorkloadFault);
  return isUserBug ? new WorkloadFault(`${call} failed: ${error.message}`, error) : error;
}

function calling<T>(call: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw faultOf(error, call);
  }
}

export async function awaiting<T>(call: string, work: () => T | Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    throw faultOf(error, call);
  }
}

function synchronous<T>(call: string, work: () => T): T {
  const result = calling(call, work);
  if (!(result instanceof Promise)) return result;
  result.catch(() => undefined);
  throw new WorkloadFault(
    `${call} gave a promise, but must be synchronous: queue the work there, and await in after()`,
  );
}

function checkOutputs(call: string, given: unknown, shapes: Record<string, number[]>): void {
  const names = Object.keys(shapes);
  if (
    names.length > 0 &&
    (!isRecord(given) || given instanceof Tensor || ArrayBuffer.isView(given))
  )
    throw new WorkloadFault(
      `${call} must give its tensors by name, as { ${names.join(', ')} }, not ${given instanceof Tensor ? 'one tensor' : describe(given)}`,
    );
  for (const name of Object.keys({ ...shapes, ...(given as object) })) {
    const value = (given as Record<string, unknown>)[name];
    if (!(value instanceof Tensor))
      throw new WorkloadFault(
        `${call} must give ${name} as a tensor, not ${describe(value)}; device.tensor(values) makes one`,
      );
    if (name in shapes && value.length !== elementCount(shapes[name]))
      throw new WorkloadFault(
        `${call} gave ${name} the shape [${value.shape.join(', ')}], but its outputs say [${shapes[name].join(', ')}]`,
      );
  }
}

function guardedCase(workload: Workload, params: Params, prepared: PreparedCase): PreparedCase {
  const [inRun, inOutputs, inAfter] = ['run', 'outputs', 'after'].map(
    (method) => `${method}() of ${workload.name}`,
  );
  if (typeof prepared?.run !== 'function')
    throw new WorkloadFault(`prepare() of ${workload.name} must give an object with a run()`);
  const shapes = shapesOf(workload.outputs, params);
  let isChecked = prepared.outputs !== undefined;
  return {
    run() {
      const results = synchronous(inRun, () => prepared.run());
      // Only the first run's results are read, and later ones are timed.
      if (!isChecked) checkOutputs(inRun, results, shapes);
      isChecked = true;
      return results;
    },
    outputs:
      prepared.outputs &&
      (() => {
        const results = synchronous(inOutputs, () => prepared.outputs?.());
        checkOutputs(inOutputs, results, shapes);
        return results ?? {};
      }),
    after: prepared.after && (() => awaiting(inAfter, () => prepared.after?.())),
    stateBytes: prepared.stateBytes?.bind(prepared),
    gradientVariance: prepared.gradientVariance?.bind(prepared),
  };
}

export function guarded(workload: Workload): Workload {
  const call = (method: string) => `${method}() of ${workload.name}`;
  const { validate, generate } = workload;
  const guards: Partial<Workload> = {
    validate(params) {
      try {
        validate?.call(workload, params);
      } catch (error) {
        throw error instanceof LowbitError ? error : faultOf(error, call('validate'));
      }
    },
    generate:
      generate &&
      ((params) => synchronous(call('generate'), () => generate.call(workload, params))),
    cost(params) {
      const cost = synchronous(call('cost'), () => workload.cost(params));
      if ([cost?.ops, cost?.bytesMoved].every((amount) => Number.isFinite(amount) && amount >= 0))
        return cost;
      throw new WorkloadFault(`${call('cost')} must give { ops, bytesMoved }, as numbers from 0`);
    },
    async prepare(device, problem) {
      const prepared = await awaiting(call('prepare'), () => workload.prepare(device, problem));
      return guardedCase(workload, problem.params, prepared);
    },
    async check(outputs, problem, slack) {
      const verdict = await awaiting(call('check'), () => workload.check(outputs, problem, slack));
      const { wrong, error } = verdict ?? {};
      if (typeof wrong === 'string' || (wrong === undefined && isRecord(error))) return verdict;
      throw new WorkloadFault(
        `${call('check')} must give { error: errorMetrics(...) }, and with a wrong output, why as the text \`wrong\``,
      );
    },
  };
  return Object.assign(Object.create(workload) as Workload, workload, guards);
}

// A method's error on realistic inputs. They have small sizes of their own, and are never timed.
import { errorMetrics, type ErrorMetrics } from '@lowbit/core';
import { shapesOf } from '../tensors.ts';
import type { Inputs, Outputs, Problem, Realistic, Workload } from '../workload.ts';
import { failureOf } from './protocol.ts';
import type { OpenTarget } from './routes.ts';

/** The error of the least accurate output. One that is not finite is the worst. */
function worstError(actual: Outputs, exact: Outputs): ErrorMetrics {
  const sizeOf = ({ relativeL1 }: ErrorMetrics) => (relativeL1 >= 0 ? relativeL1 : Infinity);
  return Object.keys(exact)
    .map((name) => errorMetrics(actual[name], exact[name]))
    .reduce((worst, error) => (sizeOf(error) > sizeOf(worst) ? error : worst));
}

/** Measures on one target, and keeps the inputs and exact results that a family's methods share. */
export class RealisticErrors {
  #latest?: { realistic: Realistic; key: string; inputs: Inputs; exact: Outputs };

  constructor(private readonly target: OpenTarget) {}

  /**
   * By the route called `variant`, or by the first if these sizes have no such route. Undefined
   * where the workload has no realistic inputs, or the target cannot take them.
   */
  async of(workload: Workload, timed: Problem, variant: string): Promise<ErrorMetrics | undefined> {
    const { realistic } = workload;
    if (!realistic || this.target.info.kind === 'emulated') return undefined;
    const changes = realistic.params(timed.params);
    const params = { ...timed.params, ...changes };
    const key = JSON.stringify(changes);
    if (this.#latest?.realistic !== realistic || this.#latest.key !== key) {
      const inputs = realistic.generate(shapesOf(workload.inputs, params));
      this.#latest = {
        realistic,
        key,
        inputs,
        exact: await realistic.exact({ ...timed, params, inputs }),
      };
    }
    const { inputs, exact } = this.#latest;
    try {
      const routes = await this.target.routes(workload, { ...timed, params, inputs });
      const route = await (routes[variant] ?? Object.values(routes).at(0))?.();
      if (!route) return undefined;
      return worstError(await route.outputs().finally(() => route.dispose?.()), exact);
    } catch (error) {
      const { status, reason } = failureOf(error);
      if (status === 'unsupported') return undefined;
      throw new Error(`on realistic inputs: ${reason}`, { cause: error });
    }
  }
}

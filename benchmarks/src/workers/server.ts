import { type DeviceInfo, LowbitError } from '@lowbit/core';
import { type Case, caseKey } from '../plan.ts';
import { generateInputs } from '../tensors.ts';
import type { Inputs, Outputs, Problem, Workload } from '../workload.ts';
import { peakWorkloads } from '../workloads/peaks.ts';
import {
  type Checked,
  countsIn,
  type Failure,
  failureOf,
  type Outcome,
  type Samples,
} from './protocol.ts';
import { RealisticErrors } from './realistic-error.ts';
import type { OpenTarget, Route } from './routes.ts';
import { browserSampling, fastestOf, Sampler, type SamplerOptions } from './sampler.ts';

/** Seeds the stochastic rounding of every benchmark. */
export const benchSeed = 0;

export interface ServerOptions {
  open(): Promise<OpenTarget>;
  workloads: readonly Workload[];
  /** Reads the inputs of a case that names a file. */
  readInputs?(workload: Workload, path: string): Promise<Inputs>;
  sampling?: SamplerOptions;
}

interface Ready {
  route: Route;
  sampler: Sampler;
  checked: Checked;
}

function digestOf(outputs: Outputs): string {
  let [low, high] = [1, 2];
  for (const { buffer, byteOffset, length } of Object.values(outputs)) {
    const words = new Int32Array(buffer, byteOffset, length);
    for (let i = 0; i < length; i++) {
      low = Math.imul(((low << 13) | (low >>> 19)) ^ words[i], 0x21f0aaad);
      high = (high + low) | 0;
    }
  }
  return `${low}:${high}`;
}

export async function checkRoute(
  workload: Workload,
  problem: Problem,
  route: Route,
  outputs: Outputs,
) {
  const params = { ...problem.params, ...route.params };
  return workload.check(outputs, route.params ? { ...problem, params } : problem, route.slack ?? 0);
}

export async function attempt<Success>(
  work: () => Promise<Outcome<Success>>,
): Promise<Outcome<Success>> {
  try {
    return await work();
  } catch (error) {
    return failureOf(error);
  }
}

/** Answers a `Worker`'s requests inside its process, where it checks and times the cases. */
export class WorkerServer {
  #target?: Promise<OpenTarget>;
  #realistic?: RealisticErrors;
  readonly #ready = new Map<string, Ready>();
  readonly #checked = new Map<string, Checked>();
  /** The latest inputs, which a family's methods share. */
  #inputs?: { maker: unknown; key: string; inputs: Inputs };

  constructor(private readonly options: ServerOptions) {}

  target(): Promise<OpenTarget> {
    return (this.#target ??= this.options.open());
  }

  open(): Promise<Outcome<{ info: DeviceInfo }>> {
    return attempt(async () => ({ status: 'ok', info: (await this.target()).info }));
  }

  prepare(item: Case, earlier = this.#checked.get(caseKey(item))): Promise<Outcome<Checked>> {
    return attempt<Checked>(async () => {
      const ready =
        this.#ready.get(caseKey(item)) ?? (await this.#fastestCorrectRoute(item, earlier));
      if ('status' in ready) return ready;
      this.#ready.set(caseKey(item), ready);
      this.#checked.set(caseKey(item), ready.checked);
      return { status: 'ok', ...ready.checked };
    });
  }

  sample(item: Case, ms: number): Promise<Outcome<Samples>> {
    return attempt<Samples>(async () => {
      const prepared = await this.prepare(item);
      if (prepared.status !== 'ok') return prepared;
      if ((await this.target()).info.kind === 'emulated') {
        throw new LowbitError('unsupported', 'an emulated device is never timed');
      }
      const { sampler, route } = this.#ready.get(caseKey(item)) as Ready;
      return {
        status: 'ok',
        samplesNs: await sampler.sample(ms),
        clock: route.clock?.() ?? 'wall',
      };
    });
  }

  repeat(item: Case, count: number): Promise<Outcome> {
    return attempt(async () => {
      const prepared = await this.prepare(item);
      if (prepared.status !== 'ok') return prepared;
      await (this.#ready.get(caseKey(item)) as Ready).route.timeNs(count);
      return { status: 'ok' };
    });
  }

  settle(): Promise<Outcome> {
    return attempt(async () => (await (await this.#target)?.settle?.(), { status: 'ok' }));
  }

  release(): Promise<Outcome> {
    const held = [...this.#ready.values()];
    this.#inputs = undefined;
    this.#ready.clear();
    return attempt(async () => {
      for (const { route } of held) await route.dispose?.();
      return { status: 'ok' };
    });
  }

  async #problemOf(workload: Workload, { params, input }: Case): Promise<Problem> {
    const maker = workload.generate ?? workload.inputs;
    const key = input ?? JSON.stringify(params);
    if (this.#inputs?.maker !== maker || this.#inputs.key !== key) {
      const { readInputs } = this.options;
      const inputs =
        input && readInputs ? await readInputs(workload, input) : generateInputs(workload, params);
      this.#inputs = { maker, key, inputs };
    }
    return { params, inputs: this.#inputs.inputs, generated: !input, seed: benchSeed };
  }

  async #fastestCorrectRoute(item: Case, earlier?: Checked): Promise<Ready | Failure> {
    const known = [...this.options.workloads, ...Object.values(peakWorkloads)];
    const workload = known.find(({ name }) => name === item.workload);
    if (!workload) {
      return {
        status: 'unsupported',
        reason: `this build has no ${item.workload}`,
        code: 'unknown-workload',
      };
    }
    const target = await this.target();
    const problem = await this.#problemOf(workload, item);
    const routes = Object.entries(await target.routes(workload, problem)).filter(
      ([variant]) => !earlier || variant === earlier.variant,
    );
    const failures: Failure[] = [];
    let best: Ready | undefined;
    for (const [variant, start] of routes) {
      const tried = await attempt<{ ready: Ready }>(async () => {
        const ready = await this.#check(workload, problem, variant, await start(), earlier);
        if ('status' in ready) return ready;
        // A route that fails when it is timed must cost only itself.
        if (routes.length > 1) await ready.sampler.sample(1);
        return { status: 'ok', ready };
      });
      if (tried.status !== 'ok') {
        failures.push(tried);
        continue;
      }
      // Only two are held at once, as each may be a whole model.
      const pair: Ready[] = best ? [best, tried.ready] : [tried.ready];
      best = await fastestOf(pair);
      for (const ready of pair) if (ready !== best) await ready.route.dispose?.();
    }
    if (best) {
      this.#realistic ??= new RealisticErrors(target);
      const realisticError = earlier
        ? earlier.realisticError
        : await this.#realistic.of(workload, problem, best.checked.variant);
      return { ...best, checked: { ...best.checked, ...(realisticError && { realisticError }) } };
    }
    const noRoute: Failure = {
      status: 'unsupported',
      reason: `${target.info.backend} cannot do this case`,
    };
    return failures.find(({ status }) => status === 'wrong') ?? failures.at(0) ?? noRoute;
  }

  async #check(
    workload: Workload,
    problem: Problem,
    variant: string,
    route: Route,
    earlier?: Checked,
  ): Promise<Ready | Failure> {
    const outputs = await route.outputs();
    const decomposed = route.decomposed?.() ?? [];
    const libraries = route.libraries?.() ?? [];
    const digest = digestOf(outputs);
    const { wrong, error } =
      earlier?.digest === digest
        ? { ...earlier, wrong: undefined }
        : await checkRoute(workload, problem, route, outputs);
    if (wrong !== undefined) {
      await route.dispose?.();
      return { status: 'wrong', reason: wrong };
    }
    const cost = workload.cost(problem.params);
    const arithmetic = route.arithmetic ?? cost.arithmetic ?? workload.arithmetic;
    const sampling = this.options.sampling ?? browserSampling;
    const warmUpMs = Math.max(sampling.warmUpMs, workload.warmUpMs ?? 0);
    return {
      route,
      sampler: new Sampler(route, { ...sampling, warmUpMs }),
      checked: {
        variant,
        ...cost,
        arithmetic,
        ...(decomposed.length > 0 && { decomposed }),
        ...(libraries.length > 0 && { libraries }),
        ...(cost.tokens && { peakBytes: earlier?.peakBytes ?? route.peakBytes?.() }),
        stateBytes: route.stateBytes?.(),
        gradientVariance: earlier ? earlier.gradientVariance : await route.gradientVariance?.(),
        // Counting also runs a step until it is replayed, so every process does it before timing.
        ...(await route.workCounts?.()),
        ...(earlier && countsIn(earlier)),
        error,
        digest,
      },
    };
  }
}

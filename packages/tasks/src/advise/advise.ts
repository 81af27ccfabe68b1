// `lowbit advise`: predicts every combination from one block, and then measures them on the whole model
// while time lasts, the likely answers first. It computes nothing itself.
import { LowbitError, messageOf } from '@lowbit/core';
import type { Probe } from '../finetune/check.ts';
import { argsOf, bySpeed, type Candidate, choose } from './candidate.ts';
import type { RunJob } from './jobs.ts';
import type { TrialRequest } from './subject.ts';
import { exact, type Survey, type Surveyed } from './survey.ts';
import { trialSteps } from './time-steps.ts';
import { timedSecondsOf, type Trial } from './whole.ts';

export interface AdviseOptions {
  request: TrialRequest;
  /** The likely fastest first. A GPU keeps its tensors outside the process's memory. */
  backends: readonly { name: string; isGpu: boolean }[];
  threads?: number;
  memory?: number;
  maxError: number;
  /** No trial of the whole model starts unless it should end by then. */
  budgetSeconds: number;
  run: RunJob;
  onTrial?(candidate: Candidate, part: 'one block' | 'the whole model'): void;
}

export interface Advice extends Pick<
  Survey,
  'parameters' | 'blocks' | 'batch' | 'context' | 'data'
> {
  /** Undefined if no trial was near enough to look for them on the hub. */
  hasWeights?: boolean;
  candidates: Candidate[];
  best: Candidate | null;
  bestLora: Candidate | null;
}

interface Entry extends Surveyed {
  candidate: Candidate;
  request: TrialRequest;
  isGpu: boolean;
}

/** Reading and converting a parameter, on a slow core. */
const loadSecondsPerParameter = 25e-9;

/** Backends give one answer, and neither recomputing nor microbatches change the gradient. */
const shareError = (a: Candidate, b: Candidate) =>
  (['method', 'optimizer', 'lora', 'weights'] as const).every((key) => a[key] === b[key]);

const finite = (value?: number) => (value !== undefined && Number.isFinite(value) ? value : null);

class Adviser {
  readonly #entries: Entry[] = [];
  /** The exact pass for each rank, or nothing if it has failed. */
  readonly #references = new Map<number, Probe | undefined>();

  constructor(
    private readonly options: AdviseOptions,
    private readonly survey: Survey,
    private deadline: number,
  ) {}

  get candidates(): Candidate[] {
    return this.#entries.map(({ candidate }) => candidate);
  }

  /** A later backend gets only the best combination so far, or without one all that it has room for. */
  async predictOn({ name, isGpu }: AdviseOptions['backends'][number]): Promise<void> {
    const { run, memory = Infinity } = this.options;
    const isFirst = this.#entries.length === 0;
    const { best } = choose(this.candidates);
    const leader = this.#entries.find(({ candidate }) => candidate === best);
    // One that fails to start here fails again in its trial, which says why.
    const limits = await run(name, 'limits').catch((error: unknown) => {
      if (this.options.backends.length === 1) throw error;
      return { maxBytes: Infinity, maxTensorBytes: Infinity };
    });
    const fits = ({ needs }: Surveyed) =>
      needs.bytes <= Math.min(limits.maxBytes, memory) &&
      needs.tensorBytes <= limits.maxTensorBytes;
    for (const [index, surveyed] of this.survey.entries.entries()) {
      if (surveyed.isFallback && fits(this.survey.entries[index - 1])) continue;
      if (leader ? surveyed.combination !== leader.combination : !isFirst && !fits(surveyed))
        continue;
      const request = { ...this.options.request, ...surveyed.combination };
      const candidate = this.#blank(request, name, surveyed, !fits(surveyed));
      await this.#predict({ ...surveyed, candidate, request, isGpu });
    }
  }

  /** Gives whether the model has weights, if it has looked. */
  async measure(): Promise<boolean | undefined> {
    const { run, request, backends } = this.options;
    if (!this.survey.isLocal && !this.#next()) return undefined;
    const started = performance.now();
    if (!(await run(backends[0].name, 'fetchWeights', request.model))) return false;
    this.deadline += performance.now() - started;
    for (let entry = this.#next(); entry; entry = this.#next()) await this.#measure(entry);
    return true;
  }

  #blank(request: TrialRequest, backend: string, from: Surveyed, pastMemory: boolean): Candidate {
    const { method, optimizer, lora = 0, weights = 'f32', recompute = false } = from.combination;
    const isExact = method === exact.method && optimizer === exact.optimizer && weights === 'f32';
    return {
      args: argsOf(request, backend, this.options.threads),
      ...{ backend, method, optimizer, lora, weights, recompute },
      microbatches: Number(request.set?.microbatches ?? 1),
      ...{ tokensPerSecond: null, peakRssBytes: null },
      ...(isExact ? { error: 0, lossChange: 0 } : { error: null, lossChange: null }),
      basis: { speed: 'predicted', memory: 'predicted', error: isExact ? 'exact' : 'predicted' },
      estimatedBytes: from.needs.bytes,
      pastBudget: false,
      pastMemory,
    };
  }

  #setError(candidate: Candidate, error: number | null): void {
    candidate.error = error;
    candidate.pastBudget = error === null || error > this.options.maxError;
  }

  #fail(candidate: Candidate, error: unknown): void {
    const figures = { tokensPerSecond: null, peakRssBytes: null, error: null, lossChange: null };
    Object.assign(candidate, figures, { failure: messageOf(error) });
    candidate.pastMemory ||= error instanceof LowbitError && error.code === 'out-of-memory';
  }

  async #predict(entry: Entry): Promise<void> {
    const { candidate, request, batches, needs, isGpu } = entry;
    const { config, probed } = this.survey;
    const twin = this.candidates.find((other) => other.predicted && shareError(other, candidate));
    const checked = twin || candidate.basis.error === 'exact' ? undefined : probed;
    this.#entries.push(entry);
    this.options.onTrial?.(candidate, 'one block');
    try {
      const { backend } = candidate;
      const trial = await this.options.run(
        backend,
        'tryOneBlock',
        request,
        config,
        batches.spread[0],
        checked,
      );
      candidate.predicted = {
        tokensPerSecond: batches.tokensPerStep / trial.stepSeconds,
        peakRssBytes: isGpu ? trial.peakRssBytes : needs.bytes,
        error: checked ? finite(trial.error) : (twin?.predicted ?? candidate).error,
      };
      Object.assign(candidate, candidate.predicted);
      this.#setError(candidate, candidate.error);
    } catch (error) {
      this.#fail(candidate, error);
    }
  }

  /** How long a trial of the whole model should take, with the exact pass if that is still to come. */
  #secondsOf({ candidate, batches }: Entry): number {
    const { startSeconds, parameters } = this.survey;
    const step = batches.tokensPerStep / (candidate.tokensPerSecond ?? 0);
    const load = startSeconds + loadSecondsPerParameter * parameters;
    const checks = candidate.basis.error === 'predicted';
    const reference = checks && !this.#references.has(candidate.lora) ? load + step : 0;
    const timed = Math.min(timedSecondsOf(batches), trialSteps * step);
    return reference + load + (checks ? 1.5 : 1) * step + Math.ceil(timed / step) * step;
  }

  /** The answers as they stand, then those whose error is only predicted, then the fastest. */
  #next(): Entry | undefined {
    const answers = Object.values(choose(this.candidates));
    const rankOf = ({ candidate }: Entry) =>
      answers.includes(candidate)
        ? answers.indexOf(candidate)
        : answers.length + Number(candidate.basis.error !== 'predicted');
    return this.#entries
      .filter(({ candidate: { basis, failure } }) => basis.speed === 'predicted' && !failure)
      .filter((entry) => !entry.candidate.pastMemory)
      .filter((entry) => performance.now() + 1e3 * this.#secondsOf(entry) <= this.deadline)
      .sort((a, b) => rankOf(a) - rankOf(b) || bySpeed(a.candidate, b.candidate))
      .at(0);
  }

  async #measure({ candidate, request, batches, isGpu }: Entry): Promise<void> {
    const { run, memory = Infinity } = this.options;
    const { backend, lora, basis } = candidate;
    const { probed } = this.survey;
    this.options.onTrial?.(candidate, 'the whole model');
    const checks = basis.error === 'predicted';
    // If f32 does not fit, or crashes, errors stay predicted.
    if (checks && !this.#references.has(lora))
      this.#references.set(
        lora,
        await run(backend, 'probeWhole', request, probed).catch(() => undefined),
      );
    const reference = checks ? this.#references.get(lora) : undefined;
    let trial: Trial;
    try {
      trial = await run(backend, 'tryWhole', request, batches, reference && { probed, reference });
    } catch (error) {
      // Damaged weights are no fault of the candidate's.
      if (error instanceof LowbitError && error.code === 'bad-input') throw error;
      return this.#fail(candidate, error);
    }
    candidate.tokensPerSecond = batches.tokensPerStep / trial.stepSeconds;
    candidate.peakRssBytes = trial.peakRssBytes;
    candidate.pastMemory = !isGpu && trial.peakRssBytes > memory;
    basis.speed = basis.memory = 'measured';
    for (const other of reference ? this.candidates : []) {
      if (other.failure || !shareError(other, candidate)) continue;
      this.#setError(other, finite(trial.error));
      other.lossChange = finite(trial.lossChange);
      other.basis.error = 'measured';
    }
  }
}

export async function advise(options: AdviseOptions): Promise<Advice> {
  const { run, request, backends, budgetSeconds } = options;
  const deadline = performance.now() + 1e3 * budgetSeconds;
  const survey = await run(backends[0].name, 'survey', request);
  const adviser = new Adviser(options, survey, deadline);
  for (const backend of backends) await adviser.predictOn(backend);
  const hasWeights = await adviser.measure();
  const candidates = adviser.candidates.sort((a, b) => a.lora - b.lora || bySpeed(a, b));
  const { parameters, blocks, batch, context, data } = survey;
  return {
    parameters,
    blocks,
    batch,
    context,
    data,
    hasWeights,
    candidates,
    ...choose(candidates),
  };
}

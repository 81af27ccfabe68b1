// What a paper supplies. Groups, schedules, clipping and saving are the `Optimizer`'s work.
import type {
  Device,
  FloatType,
  OptimizerStepSpec,
  RandomSource,
  Scalars,
  StoredWeights,
  Tensor,
  WeightKind,
} from '@lowbit/core';
import type { Accumulator } from './accumulator.ts';
import type { Gate } from './gate.ts';
import type { Settings } from './settings.ts';
import type { Parameter } from './weights.ts';

const randomRoles = ['g', 'm', 'v', 'w'] as const;
export type RandomRole = (typeof randomRoles)[number];

/** Far from the streams that a model with the same seed draws from. */
export const firstStream = 2 ** 52;

/** Gives each tensor, role, step and microbatch its own random numbers. */
export function randomSources(seed: number, tensor: number, step: number, batch: number) {
  return (role: RandomRole): RandomSource => ({
    seed,
    stream: firstStream + batch * 2 ** 32 + tensor * randomRoles.length + randomRoles.indexOf(role),
    step,
  });
}

export interface StepContext<S = Partial<Settings>> {
  /** The schedule is already applied. */
  readonly settings: S;
  /** This tensor's step, from 1. With a gate it may be fewer: use it through gate.ts. */
  readonly step: number;
  /** The same, but with skipped steps counted. */
  readonly calls: number;
  /** Under `skipNonFinite`. While it is shut, a stepper must change nothing. */
  readonly gate?: Gate;
  /** How many microbatches have been accumulated. */
  readonly batches: number;
  readonly random: (role: RandomRole) => RandomSource;
}

/** One tensor's part in an `optimizer-step-list`. */
export interface FusedStep<S> {
  /** Tensors of one optimizer with the same kind have the same launch in the same context. */
  readonly kind: string;
  /** All but the gradient. */
  readonly operands: Readonly<Record<string, Tensor | undefined>>;
  launchOf(
    grad: FloatType,
    context: StepContext<S>,
  ): { spec: OptimizerStepSpec; scalarsAt: (step: number) => Scalars };
}

/** The optimizer of one tensor. */
export interface Stepper<S = Partial<Settings>> {
  /** Names the meaning of `state`, so that a saved state of another kind is refused. */
  readonly format: string;
  readonly state: Record<string, Tensor>;
  /** Whether the state is smaller than its f32 counterpart's. */
  readonly quantized: boolean;
  /** Takes every gradient, where the method has a format of its own for them. */
  readonly accumulator?: Accumulator;
  /** For weights that cannot hold NaN: f32, and not finite once a gradient has been refused. */
  readonly refusals?: Tensor;
  /** Why a saved tensor of the right size cannot be this one, if it holds codes that mean nothing. */
  faultIn?(tensor: Tensor, bytes: Uint8Array): string | undefined;
  /** Runs the caller's own code on a gradient, if there is any, before any tensor is stepped. */
  digest?(grad: () => Tensor, context: StepContext<S>): Tensor | undefined;
  /** Present where a whole step is one launch, which it can share with other tensors. */
  readonly fused?: FusedStep<S>;
  /** Queues one step. It runs inside a scope. */
  step(grad: Tensor, context: StepContext<S>): void;
}

export type Rates = Some<'lr' | 'weightDecay'>;

/** What trainers and commands need to know of a method. None of them tests its name. */
export interface Traits {
  /** The settings that suit a task, given the rates that suit AdamW there. By default the same. */
  ratesFor?(adamw: Rates): Rates & Partial<Settings>;
  /** Rows share statistics, under which the rare rows of an embedding table fare badly. */
  readonly sharesRowStatistics?: boolean;
  /** It takes gradients into codes of its own, so each can be handed over and freed in turn. */
  readonly codesGradients?: boolean;
  /** Whether integer weights get the votes of "No Backward" in place of their gradient. */
  takesVotes?(settings: Partial<Settings>): boolean;
  /** It steps by the sum of the microbatches' gradients, not by their mean. */
  readonly sumsMicrobatches?: boolean;
}

export interface Method<S extends Partial<Settings> = Partial<Settings>> extends Traits {
  /** Also the list of the settings that it takes. */
  readonly defaults: S;
  readonly weightKinds: readonly WeightKind[];
  /** Refuses settings that only this method cannot take. */
  check?(settings: S): void;
  /** The paper's storage for f32 weights, if it has one. */
  store?(weights: Tensor, settings: S, random: RandomSource): Parameter;
  /** In place of `store`, for a caller's array that already holds values of that storage. */
  storeArray?(device: Device, values: Float32Array, shape: readonly number[]): Parameter;
  /** Refuses the settings, among those `given`, that these weights have already decided otherwise. */
  checkStorage?(name: string, weights: StoredWeights, given: Partial<Settings>): void;
  create(weights: StoredWeights, settings: S): Stepper<S>;
}

export type Some<Key extends keyof Settings> = Pick<Settings, Key>;

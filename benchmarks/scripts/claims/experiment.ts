// An experiment measures one run. An arm is an experiment with fixed settings, run once for each seed.
import type { Device } from '@lowbit/core';

export type Settings = { readonly [key: string]: Setting | undefined };
type Setting = string | number | boolean | Settings | readonly Setting[];

/** A value that is not finite, such as the loss of a run that diverged, is read back as NaN. */
export type Metrics = Readonly<Record<string, number>>;

/** A column of an experiment's table. */
export interface Column {
  readonly title: string;
  readonly digits: number;
}

export interface RunContext {
  /** For this run alone. It is closed afterwards. */
  readonly device: Device;
  readonly seed: number;
  /** The folder of a data set, such as `cola`. */
  data(name: string): string;
  /** Outlives an interruption, so a long run keeps its checkpoint here. It is deleted at the run's end. */
  readonly scratch: string;
  /** Kept, for what several runs share, such as a trained model. A run makes whatever is missing. */
  readonly cache: string;
  log(message: string): void;
}

export interface Experiment<S extends Settings = Settings> {
  /** Also names its file of records. */
  readonly name: string;
  /** The metrics that the page shows, in order. */
  readonly columns: Readonly<Record<string, Column>>;
  run(settings: S, context: RunContext): Promise<Metrics>;
}

export interface Arm {
  readonly experiment: Experiment;
  readonly name: string;
  /** All that decides the result but the seed. A record with other settings does not count. */
  readonly settings: Settings;
  readonly seeds: readonly number[];
}

/** Gives the function that makes the experiment's arms. */
export function defineExperiment<S extends Settings>(experiment: Experiment<S>) {
  return (name: string, settings: S, seeds: readonly number[]): Arm => ({
    experiment: experiment as Experiment,
    name,
    settings,
    seeds,
  });
}

export const idOf = ({ experiment, name }: Arm) => `${experiment.name}/${name}`;

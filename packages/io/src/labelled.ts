import { badInput } from '@lowbit/core';

/** Samples for a classifier. */
export interface Labelled {
  /** `[samples, features]`. */
  readonly values: Uint8Array | Float32Array;
  readonly features: number;
  /** Set if the features are pixels. */
  readonly image?: readonly [height: number, width: number, channels: number];
  /** For each sample, a place in `classes`. */
  readonly labels: Int32Array;
  readonly classes: readonly string[];
  /** Where the labels came from, for messages. */
  readonly origin: string;
  /** How many of the last samples the files set apart for testing. */
  readonly testCount: number;
}

const maxClasses = 10_000;

/** Numbers the distinct labels in sorted order, so that the order of the samples does not matter. */
export function numberClasses(
  names: readonly string[],
  source: string,
): Pick<Labelled, 'labels' | 'classes'> {
  const classes = [...new Set(names)];
  if (classes.length > maxClasses) {
    throw badInput(
      `${source} has ${classes.length} different labels, past the limit of ${maxClasses}`,
    );
  }
  if (classes.every((name) => Number.isFinite(Number(name))))
    classes.sort((a, b) => Number(a) - Number(b));
  else classes.sort();
  const places = new Map(classes.map((name, place) => [name, place]));
  return { classes, labels: Int32Array.from(names, (name) => places.get(name) as number) };
}

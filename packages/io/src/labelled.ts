import { badInput } from '@lowbit/core';
import { quoted, twinsIn } from './wording.ts';

/** Samples for a classifier. */
export interface Labelled {
  /** `[samples, features]`. NaN is a missing number. */
  readonly values: Uint8Array | Float32Array;
  readonly features: number;
  /** Set if some features are text: for each, its number of categories, or 0. Its value is one's place, or -1. */
  readonly categories?: readonly number[];
  /** Set if the features are pixels. */
  readonly image?: readonly [height: number, width: number, channels: number];
  /** For each sample, a place in `classes`. */
  readonly labels: Int32Array;
  readonly classes: readonly string[];
  /** Where the labels came from, for messages. */
  readonly origin: string;
  /** How many of the last samples the files set apart for testing. */
  readonly testCount: number;
  /** Sentences for the user on whatever was left out, encoded or guessed. */
  readonly notes: readonly string[];
}

const maxClasses = 10_000;

/** Numbers labels as they come. `source` starts messages. */
export class ClassNumbers {
  readonly #places = new Map<string, number>();

  constructor(private readonly source: string) {}

  placeOf(name: string): number {
    const place = this.#places.get(name);
    if (place !== undefined) return place;
    if (this.#places.size === maxClasses)
      throw badInput(`${this.source} has more different labels than the limit of ${maxClasses}`);
    // A slice of a string keeps all of that string alive.
    return this.#places.set(structuredClone(name), this.#places.size).size - 1;
  }

  /** Renumbers `labels` in sorted order, so that the order of the samples does not matter. */
  sorted(labels: Int32Array): Pick<Labelled, 'labels' | 'classes'> {
    const classes = [...this.#places.keys()];
    if (classes.every((name) => Number.isFinite(Number(name))))
      classes.sort((a, b) => Number(a) - Number(b));
    else classes.sort();
    const places = new Int32Array(classes.length);
    classes.forEach((name, place) => (places[this.placeOf(name)] = place));
    for (let i = 0; i < labels.length; i++) if (labels[i] >= 0) labels[i] = places[labels[i]];
    return { classes, labels };
  }
}

export function numberClasses(
  names: readonly string[],
  source: string,
): Pick<Labelled, 'labels' | 'classes'> {
  const numbers = new ClassNumbers(source);
  return numbers.sorted(Int32Array.from(names, (name) => numbers.placeOf(name)));
}

/** Points out classes that may be slips: another's spelling, or a single sample among many. */
export function notesOnClasses({
  labels,
  classes,
}: Pick<Labelled, 'labels' | 'classes'>): string[] {
  const counts = new Int32Array(classes.length);
  for (const label of labels) if (label >= 0) counts[label]++;
  const twins = twinsIn(classes);
  if (twins) return [`The labels ${twins} are taken as different classes`];
  const single = classes.find((_, place) => counts[place] === 1);
  return single !== undefined && labels.length >= 10
    ? [`The class ${quoted(single)} has only one sample`]
    : [];
}

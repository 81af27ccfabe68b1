// Nodes with the same key and kind share their ranges. Others borrow from the nearest groups.
import { entriesOf, perDegree } from './indices.ts';

const nearestCount = 3;

/** The first place from `low` whose key is at least `key`. */
function lowerBound(keys: Float64Array, key: number, low = 0, high = keys.length): number {
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (keys[middle] < key) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** Groups in the order of their keys. */
interface Table {
  readonly keys: Float64Array;
  readonly groups: Int32Array;
}

/** For each node, three groups and their weights, which add up to 1. */
export interface Blend {
  readonly groups: Int32Array;
  readonly weights: Float32Array;
  /** The nodes whose index calibration never met. */
  readonly unseen: number;
}

export function blended({ groups, weights }: Blend, perGroup: Float32Array): Float32Array {
  return new Float32Array(groups.length / nearestCount).map((_, node) => {
    let sum = 0;
    for (let i = node * nearestCount; i < (node + 1) * nearestCount; i++)
      sum += weights[i] * perGroup[groups[i]];
    return sum;
  });
}

function std(values: Float64Array): number {
  const mean = values.reduce((sum, value) => sum + value, 0) / values.length;
  const spread = Math.sqrt(
    values.reduce((sum, value) => sum + (value - mean) ** 2, 0) / values.length,
  );
  return spread > 1e-9 ? spread : 1;
}

export class Groups {
  readonly count: number;
  /** The group of each node that it was made from. */
  readonly ofNode: Int32Array;
  readonly #byKind = new Map<number, Table>();
  readonly #all: Table;
  readonly #units: number[];

  constructor(keys: Float64Array, kinds?: ArrayLike<number>) {
    const members = new Map<number, number[]>();
    keys.forEach((key, node) => {
      const kind = kinds?.[node] ?? 0;
      if (members.get(kind)?.push(key) === undefined) members.set(kind, [key]);
    });
    let count = 0;
    for (const [kind, own] of members) {
      const distinct = Float64Array.from(own)
        .sort()
        .filter((key, i, sorted) => key !== sorted[i - 1]);
      this.#byKind.set(kind, {
        keys: distinct,
        groups: new Int32Array(distinct.length).map(() => count++),
      });
    }
    this.count = count;
    const ofGroup = new Float64Array(count);
    for (const table of this.#byKind.values()) ofGroup.set(table.keys, table.groups[0]);
    const groups = new Int32Array(count).map((_, group) => group);
    if (members.size > 1) groups.sort((a, b) => ofGroup[a] - ofGroup[b] || a - b);
    this.#all = { keys: ofGroup.toSorted(), groups };
    this.#units = [0, 1].map((entry) => std(ofGroup.map((key) => Math.log(entriesOf(key)[entry]))));
    this.ofNode = new Int32Array(keys.length).map((_, node) => {
      const table = this.#tableOf(kinds?.[node]);
      return table.groups[lowerBound(table.keys, keys[node])];
    });
  }

  /** Folds a value of each node into one of each group. */
  fold(values: ArrayLike<number>, pick: (a: number, b: number) => number): Float32Array {
    const folded = new Float32Array(this.count);
    this.ofNode.forEach((group, node) => (folded[group] = values[node]));
    this.ofNode.forEach((group, node) => (folded[group] = pick(folded[group], values[node])));
    return folded;
  }

  blend(keys: Float64Array, kinds?: ArrayLike<number>): Blend {
    const groups = new Int32Array(keys.length * nearestCount);
    const weights = new Float32Array(groups.length);
    let unseen = 0;
    keys.forEach((key, node) => {
      const table = this.#tableOf(kinds?.[node]);
      const place = lowerBound(table.keys, key);
      const known = table !== this.#all && table.keys[place] === key;
      const nearest = known ? [{ place, distance: 1 }] : this.#nearest(table.keys, key);
      unseen += Number(!known);
      const total = nearest.reduce((sum, { distance }) => sum + 1 / distance, 0);
      nearest.forEach((found, i) => {
        groups[node * nearestCount + i] = table.groups[found.place];
        weights[node * nearestCount + i] = 1 / found.distance / total;
      });
    });
    return { groups, weights, unseen };
  }

  #tableOf(kind = 0): Table {
    return this.#byKind.get(kind) ?? this.#all;
  }

  /** Walks outwards degree by degree, until a degree alone is further off than what was found. */
  #nearest(keys: Float64Array, key: number) {
    const [degree, fraction] = entriesOf(key);
    const offsets = (place: number) =>
      entriesOf(keys[place]).map(
        (entry, i) => Math.log(entry / (i ? fraction : degree)) / this.#units[i],
      );
    let nearest: { place: number; distance: number }[] = [];
    for (const step of [1, -1]) {
      let next = lowerBound(keys, degree * perDegree) - Number(step < 0);
      while (next >= 0 && next < keys.length) {
        if (Math.abs(offsets(next)[0]) > (nearest[nearestCount - 1]?.distance ?? Infinity)) break;
        const base = entriesOf(keys[next])[0] * perDegree;
        const [start, middle, end] = [0, key % perDegree, perDegree].map((part) =>
          lowerBound(keys, base + part),
        );
        for (
          let place = Math.max(start, middle - nearestCount);
          place < Math.min(end, middle + nearestCount);
          place++
        ) {
          nearest.push({ place, distance: Math.hypot(...offsets(place)) || 1e-30 });
        }
        nearest = nearest
          .sort((a, b) => a.distance - b.distance || a.place - b.place)
          .slice(0, nearestCount);
        next = step > 0 ? end : start - 1;
      }
    }
    return nearest;
  }
}

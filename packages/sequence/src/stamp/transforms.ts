import {
  badInput,
  checkChoice,
  checkFlag,
  checkInteger,
  concat,
  type Device,
  gather,
  hadamard,
  type HostTensor,
  isRecord,
  mm,
  permute,
  slice,
  type Tensor,
} from '@lowbit/core';
import { dctStages } from './dct.ts';
import { haarLevels, haarMatrix } from './haar.ts';
import { checkBasis, tokenRows } from './klt.ts';
import { applyStage, type SparseMatrix, transposed, uploadStage, withBypass } from './sparse.ts';

export const transformNames = ['haar', 'dct', 'wht', 'none'] as const;

export interface TransformOptions {
  /** The length of every sequence, without padding. */
  tokens: number;
  /** A name, or an orthonormal matrix such as that of `calibrateKlt`. Default `haar`. */
  transform?: (typeof transformNames)[number] | HostTensor;
  /** For `haar`: the tokens are a row-major image, and are transformed along both axes. */
  grid?: readonly [height: number, width: number];
  /** For `haar`. By default, as many as make the averages fit the 8-bit rows. */
  levels?: number;
  /** Leaves out the first token, which language models make far larger than the others. */
  exemptFirst?: boolean;
}

type Mapping = (x: Tensor) => Tensor;

/** An orthonormal mix of the tokens of f32 `[..., tokens, features]`. Call both inside a scope. */
export interface Transform {
  forward: Mapping;
  inverse: Mapping;
  /** The tensors that it owns. */
  tables: unknown;
}

const identity: Transform = { forward: (x) => x, inverse: (x) => x, tables: [] };

function sparse(device: Device, matrices: SparseMatrix[], exemptFirst: boolean): Transform {
  const stages = exemptFirst ? matrices.map(withBypass) : matrices;
  const tables = [stages, stages.map(transposed).reverse()].map((list) =>
    list.map((matrix) => uploadStage(device, matrix)),
  );
  const [forward, inverse] = tables.map(
    (list): Mapping =>
      (x) =>
        list.reduce((values, stage) => {
          const next = applyStage(stage, values);
          if (values !== x) values.dispose();
          return next;
        }, x),
  );
  return { forward, inverse, tables };
}

/** Hadamard rows by their number of sign changes: that order is the Gray code with its bits reversed. */
function walsh(device: Device, length: number): Transform {
  const bits = Math.log2(length);
  if (!Number.isInteger(bits)) {
    throw badInput(`wht must cover a power of two of tokens, not ${length}; use haar or dct`);
  }
  const [order, places] = [new Int32Array(length), new Int32Array(length)];
  for (let changes = 0; changes < length; changes++) {
    const gray = changes ^ (changes >> 1);
    for (let bit = 0; bit < bits; bit++) order[changes] |= ((gray >> bit) & 1) << (bits - 1 - bit);
    places[order[changes]] = changes;
  }
  const tables = [order, places].map((indices) => device.tensor(indices, [length], 'i32'));
  return {
    forward: (x) => gather(hadamard(x, { axis: -2 }), tables[0], -2),
    inverse: (z) => hadamard(gather(z, tables[1], -2), { axis: -2 }),
    tables,
  };
}

function dense(device: Device, basis: HostTensor, length: number): Transform {
  checkBasis(basis, length);
  const tables = device.upload(basis);
  const apply = (x: Tensor, transposeA: boolean) => {
    const mixed = mm(tables, tokenRows(x), { transposeA });
    const features = x.shape[x.shape.length - 1];
    const byToken = mixed.reshape([length, x.length / (length * features), features]);
    return permute(byToken, [1, 0, 2]).reshape(x.shape);
  };
  return { forward: (x) => apply(x, false), inverse: (z) => apply(z, true), tables };
}

function bypassing({ forward, inverse, tables }: Transform, tokens: number): Transform {
  const onRest = (apply: Mapping) => (x: Tensor) =>
    concat([slice(x, -2, 0, 1), apply(slice(x, -2, 1, tokens))], -2);
  return { forward: onRest(forward), inverse: onRest(inverse), tables };
}

/** `room` is how many of the first rows keep more bits. */
export function makeTransform(device: Device, options: TransformOptions, room: number): Transform {
  const { tokens, transform = 'haar', exemptFirst = false } = options;
  checkFlag('exemptFirst', exemptFirst);
  const length = tokens - Number(exemptFirst);
  if (!isRecord(transform)) checkChoice('transform', transform, transformNames);
  if (options.grid !== undefined && !(Array.isArray(options.grid) && options.grid.length === 2)) {
    throw badInput('grid must be [height, width]');
  }
  if (transform !== 'haar' && (options.grid ?? options.levels) !== undefined) {
    throw badInput('grid and levels are options of the haar transform');
  }
  if (transform === 'none' || length === 0) return identity;
  if (transform === 'dct') return sparse(device, dctStages(length), exemptFirst);
  if (transform !== 'haar') {
    const whole = transform === 'wht' ? walsh(device, length) : dense(device, transform, length);
    return exemptFirst ? bypassing(whole, tokens) : whole;
  }
  const { grid = [1, length] } = options;
  for (const side of grid) checkInteger('a side of the grid', side, 1, length);
  const { levels = haarLevels(grid, room - Number(exemptFirst)) } = options;
  if (grid[0] * grid[1] !== length) {
    throw badInput(`a grid of ${grid.join(' x ')} does not hold ${length} tokens`);
  }
  checkInteger('levels', levels, 0, haarLevels(grid, 1));
  return levels === 0 ? identity : sparse(device, [haarMatrix(grid, levels)], exemptFirst);
}

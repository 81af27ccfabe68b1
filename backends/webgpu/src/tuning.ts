// What a planner knows of its device. No choice here changes an integer result.

/** The i8 matrices that a subgroup multiplies at once, on tensor cores or their like. */
export interface Fragment {
  readonly rows: number;
  readonly cols: number;
  readonly depth: number;
  /** The size of a subgroup. */
  readonly lanes: number;
}

/** A tile of a product, and the grid of subgroups that share it. */
export interface MatrixTile {
  readonly rows: number;
  readonly cols: number;
  readonly down: number;
  readonly across: number;
}

export interface Tuning {
  /** The workgroup memory that a shader may use. */
  readonly workgroupBytes: number;
  /** Large tiles reuse each load twice as often, but only so many of them fill a GPU. */
  readonly minLargeTiles: number;
  /** Whether a lane has the registers for 8 x 8 sums. */
  readonly largeBlocks: boolean;
  /** With two, a large tile fills one panel while it multiplies the other. */
  readonly panels: 1 | 2;
  /** Sums codes in f32, while that is exact, for a GPU that has no integer dot product. */
  readonly codesAsFloats: boolean;
  /** Multiplies bytes as subgroup matrices. */
  readonly matrices?: { readonly fragment: Fragment; readonly largeTile: MatrixTile };
}

/** Runs on every adapter. */
export const portable: Tuning = {
  workgroupBytes: 16_384,
  minLargeTiles: 128,
  largeBlocks: true,
  panels: 1,
  codesAsFloats: false,
};

/** The large tiles of f32 products, and those of subgroup matrices. */
export function describeTiles({ largeBlocks, panels, matrices }: Tuning): string {
  const floats = largeBlocks ? `128x128${panels > 1 ? ' double-buffered' : ''}` : '64x64';
  if (!matrices) return floats;
  const { rows, cols, down, across } = matrices.largeTile;
  return `${floats}, matrices ${rows}x${cols} in ${down * across} subgroups`;
}

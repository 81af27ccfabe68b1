import {
  assign,
  compute,
  lazy,
  roundUp,
  scatterAdd,
  type Tensor,
  viewAlignment,
} from '@lowbit/core';

/** About so many elements of a table's gradient are summed at a time. */
const slabElements = 2 ** 20;

/** The gradient of a table `[count, width]` of which only the rows at `indices` were read. */
export class RowGradient {
  constructor(
    /** `[indices, width]`. */
    readonly rows: Tensor,
    readonly indices: Tensor,
    readonly count: number,
  ) {}

  dense(): Tensor {
    return scatterAdd(this.rows, this.indices, this.count);
  }

  /** Adds it to `sum` in place, a slab at a time, so that a tied table has no second gradient. */
  addTo(sum: Tensor): void {
    const { rows, indices, count } = this;
    const width = rows.shape[1];
    const slab = roundUp(Math.ceil(slabElements / width), viewAlignment / 4);
    for (let start = 0; start < count; start += slab) {
      sum.device.scope(() => {
        const part = sum.view(4 * start * width, 'f32', [Math.min(slab, count - start), width]);
        const places = compute(lazy(indices).sub(start), 'i32');
        assign(part, lazy(scatterAdd(rows, places, part.shape[0])).add(part));
      });
    }
  }
}

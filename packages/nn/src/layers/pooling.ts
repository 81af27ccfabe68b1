// Pooling of images `[batch, height, width, channels]` over square windows, without padding.
import {
  assign,
  badInput,
  checkOptions,
  compute,
  type Expression,
  fold,
  lazy,
  reduce,
  type Tensor,
  unfold,
} from '@lowbit/core';
import { checkSizes, taking } from '@lowbit/fqt/options';
import { operation } from '../tape.ts';
import type { Input, Variable } from '../variable.ts';

export interface PoolOptions {
  /** The kernel size. Default 2. */
  window?: number;
  /** Default: the kernel size. */
  stride?: number;
}

/** Reduces `patches [positions, taps, channels]` along the taps, and says how `dy` spreads back. */
type Pooling = (patches: Tensor) => {
  y: Tensor;
  saved?: unknown;
  backward(dy: Tensor): Expression;
};

function pooled(name: string, input: Input, options: PoolOptions, pooling: Pooling) {
  checkOptions(name, options, ['window', 'stride']);
  const { window: kernelSize = 2, stride = kernelSize } = options;
  checkSizes({ window: kernelSize, stride });
  const sliding = { window: [kernelSize, kernelSize], stride: [stride, stride], padding: [0, 0] };
  return operation([input], (x) => {
    if (x.shape.length !== 4)
      throw badInput(`${name} takes [batch, height, width, channels], not [${x.shape.join(', ')}]`);
    const unfolded = unfold(x.value, sliding);
    const [taps, channels] = [kernelSize ** 2, x.shape[3]];
    const shape = [unfolded.length / (taps * channels), taps, channels];
    const { y, saved, backward } = pooling(unfolded.reshape(shape));
    return {
      value: y.reshape(unfolded.shape.with(-1, channels)),
      saved,
      backward(dy) {
        const patches = x.device.empty(shape);
        assign(patches, backward(dy.reshape(y.shape)));
        return [fold(patches, x.shape, sliding)];
      },
    };
  });
}

/** Equal maxima share the gradient. */
export const maxPool2d = taking(
  'maxPool2d',
  2,
  (input: Input, options: PoolOptions = {}): Variable => {
    return pooled('maxPool2d', input, options, (patches) => {
      const y = reduce('max', patches, [1]);
      const chosen = lazy(patches).equal(y);
      return {
        y,
        saved: chosen,
        backward: (dy) => chosen.mul(compute(lazy(dy).div(reduce('sum', chosen, [1])))),
      };
    });
  },
);

/** The mean of each window of images `[batch, height, width, channels]`. */
export const averagePool2d = taking(
  'averagePool2d',
  2,
  (input: Input, options: PoolOptions = {}): Variable => {
    return pooled('averagePool2d', input, options, (patches) => {
      const share = 1 / patches.shape[1];
      return {
        y: reduce('sum', lazy(patches).mul(share), [1]),
        backward: (dy) => lazy(dy).mul(share),
      };
    });
  },
);

import type { QuantizedLayer } from '@lowbit/fqt';
import type { StoredWeights, Tensor } from '@lowbit/core';

/** A layer's product of `x` and `w`. Only a recorded one keeps what its gradients need. */
export function productPass(
  layer: Pick<QuantizedLayer, 'record' | 'forward'>,
  [x, w]: readonly [Tensor, Tensor | StoredWeights],
  recorded: boolean,
) {
  const pass = recorded ? layer.record(x, w) : undefined;
  return {
    value: pass?.y ?? layer.forward(x, w, { training: false }),
    saved: pass?.saved,
    spare: pass?.spare,
    backward(dy: Tensor, needs: readonly boolean[], again?: boolean) {
      const gradients = pass?.backward(dy, { dx: needs[0], dw: needs[1], again });
      return [gradients?.dx, gradients?.dw];
    },
  };
}

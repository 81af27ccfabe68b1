import { badInput, compute, lazy } from '@lowbit/core';
import { checkOneInput, checkSizes } from '@lowbit/fqt/options';
import { add, mul, reshape, sigmoid, tanh } from '../functions.ts';
import { concat, slice } from '../indexing.ts';
import { checkLayer, type Initializer, Module } from '../module.ts';
import { operation, scoped } from '../tape.ts';
import { type Input, type Variable, variableOf } from '../variable.ts';
import { Linear } from './products.ts';

/** Each token of `[batch, tokens, width]`. Halving keeps the backward pass from being quadratic. */
function eachToken(x: Variable): Variable[] {
  const [batch, tokens, width] = x.shape;
  if (tokens === 1) return [reshape(x, [batch, width])];
  const half = tokens >> 1;
  return [slice(x, 1, 0, half), slice(x, 1, half, tokens)].flatMap(eachToken);
}

/** `from` where `share` is 0, and `to` where it is 1. */
function blend(from: Input, to: Input, share: Input): Variable {
  return operation([from, to, share], ({ lazy: a }, { lazy: b }, { lazy: t }) => ({
    value: compute(b.sub(a).mulAdd(t, a)),
    saved: [a, b, t],
    backward: (dy) => [lazy(1).sub(t).mul(dy), t.mul(dy), b.sub(a).mul(dy)],
  }));
}

/**
 * A gated recurrent unit, with the gates of PyTorch's in their order: reset, update, new. It takes
 * `[batch, tokens, inputs]`, and gives the state after each token, `[batch, tokens, width]`.
 */
export class Gru extends Module {
  readonly input: Linear;
  /** It runs once for each token, so it takes only recipes without state. */
  readonly recurrent: Linear;
  readonly #width: number;

  constructor(init: Initializer, inputs: number, width: number) {
    super();
    checkLayer('Gru', [arguments.length, 3], init);
    checkSizes({ inputs, width });
    this.input = new Linear(init, inputs, 3 * width);
    this.recurrent = new Linear(init, width, 3 * width);
    this.#width = width;
  }

  forward(input: Input, ...surplus: unknown[]): Variable {
    checkOneInput('forward', [input, ...surplus], 'a GRU starts from zeros');
    const x = variableOf(input);
    if (x.shape.length !== 3) {
      throw badInput(`a GRU takes [batch, tokens, inputs], not [${x.shape.join(', ')}]`);
    }
    const { device } = x;
    return scoped(device, () => {
      let state = variableOf(device.zeros([x.shape[0], this.#width]));
      const states = eachToken(this.input.forward(x)).map(
        (token) => (state = scoped(device, () => this.#next(token, state))),
      );
      this.recurrent.multiplyAdds *= states.length;
      return reshape(concat(states, 1), [x.shape[0], states.length, this.#width]);
    });
  }

  #next(token: Variable, state: Variable): Variable {
    const [fromToken, fromState] = [token, this.recurrent.forward(state)].map((gates) =>
      [0, 1, 2].map((gate) => slice(gates, 1, gate * this.#width, (gate + 1) * this.#width)),
    );
    const [reset, update] = [0, 1].map((gate) => sigmoid(add(fromToken[gate], fromState[gate])));
    return blend(tanh(add(fromToken[2], mul(reset, fromState[2]))), state, update);
  }
}

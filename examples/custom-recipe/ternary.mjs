// A recipe in one file: ternary weights, 8-bit activations and 4-bit gradients.
// It runs on every backend. Try it with: node ternary.mjs
import { compute, lazy, normalValues, openDevice, quantize, reduce } from 'lowbit';
import { coded, exact, measureGradients, needed, QuantizedLinear } from 'lowbit/fqt';

/** -1, 0 or 1 times the mean magnitude, packed at two bits each. */
function ternaryCodes(w) {
  const step = compute(lazy(reduce('sum', lazy(w).abs())).div(w.length));
  const inverse = compute(lazy(step).inverseOrZero());
  return coded(compute(lazy(w).mul(inverse).clamp(-1, 1), 'i2'), step);
}

const gradientScheme = { kind: 'symmetric', bits: 4, rounding: 'stochastic' };

/** Give it to a layer, or to `quantizeLayers(model, ternary)`. */
export const ternary = {
  name: 'ternary',
  forward(x, w, { products }) {
    const saved = {
      x: quantize(x, { kind: 'symmetric', bits: 8, per: 'tensor' }),
      w: ternaryCodes(w),
    };
    return { y: products.output(saved.x, saved.w), saved };
  },
  backward(dy, { x, w }, { products, random }, needs) {
    // Scales must stay off the axis that a product sums: rows for dx, and columns for dw.
    const codes = (per, use) => quantize(dy, { ...gradientScheme, per }, random(use));
    return needed(needs, {
      dx: () => products.inputGradient(codes('row', 0), w),
      dw: () => products.weightGradient(codes('column', 1), x),
    });
  },
};

const device = await openDevice('wasm');
const [x, w, dy] = [1, 2, 3].map((seed) =>
  device.tensor(normalValues(64 * 64, { seed }), [64, 64]),
);

function gradientsOf(recipe, seed) {
  const layer = new QuantizedLinear(recipe, { seed });
  layer.forward(x, w);
  return layer.backward(dy);
}

const noise = await measureGradients(
  (seed) => gradientsOf(ternary, seed),
  gradientsOf(exact(), 0),
  100,
);
for (const [name, { variance, squaredBias, squaredNorm }] of Object.entries(noise)) {
  const share = (value) => (value / squaredNorm).toFixed(4);
  console.log(`${name}: variance ${share(variance)}, squared bias ${share(squaredBias)}`);
}
await device.close();

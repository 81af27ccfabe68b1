// The update rules, on the octets of one block of threads: decode, update and encode in registers.
#pragma once
#include "gate.cuh"
#include "step-operands.cuh"

// In the order of the host's list.
enum class Rule { adamw, sgd, lion, factored, adafactor };

// The scalars that no gate replaces come after those that it does.
struct alignas(16) Numbers : Rates {
  float coupledDecay, momentumGain, gradGain, decay, eps, idleGain, idleLevel;
};

// Spelt out, so that both passes of rank1 round alike.
DEVICE float secondMoment(const Rates& r, float old, float grad) {
  return fmaf(r.gain2 * grad, grad, r.beta2 * old);
}

struct Factors {
  const float* ofRows;
  const float* ofCols;
  u32 rows, cols;  // The last two axes.

  DEVICE Eight<float> read(Octet octet) const {
    u32 row = octet.first;
    u32 col = takeCoordinate(row, cols), matrix = row;
    u32 rowInMatrix = takeCoordinate(matrix, rows);
    return eightOf<float>([&](u32 i) {
      if (i >= octet.count) return 0.0f;
      const float factor = ofRows[row] * ofCols[matrix * cols + col];
      if (++col == cols) {
        col = 0;
        row++;
        if (++rowInMatrix == rows) {
          rowInMatrix = 0;
          matrix++;
        }
      }
      return factor;
    });
  }
};

// All of a step but its moments. Where a kernel fixes the rule and the types, no branch on them is
// compiled.
struct Update {
  Rule rule;
  Weights weights;
  Gradient gradient;
  const float* gradFactor;
  Factors factors;
  Numbers n;
  bool safeguards;

  DEVICE Eight<float> scaled(const Eight<float>& grad) const {
    if (!gradFactor) return grad;
    const float factor = loadReadOnly(gradFactor);
    return eightOf<float>([&](u32 i) { return multiplyUnfused(grad.at[i], factor); });
  }

  // The rules with one moment. Updates it, and gives the direction to step against.
  DEVICE Eight<float> directionOf(Octet octet, const Eight<float>& w, const Eight<float>& grad,
                                  Eight<float>& m) const {
    if (rule == Rule::sgd) {
      return eightOf<float>([&](u32 i) {
        const float g = fmaf(n.coupledDecay, w.at[i], grad.at[i]);
        m.at[i] = fmaf(n.beta1, m.at[i], g);
        return fmaf(n.momentumGain, m.at[i], n.gradGain * g);
      });
    }
    if (rule == Rule::lion) {
      return eightOf<float>([&](u32 i) {
        const float g = grad.at[i], blend = fmaf(n.gain1, g, n.beta1 * m.at[i]);
        m.at[i] = fmaf(n.gain2, g, n.beta2 * m.at[i]);
        return isFinite(g) ? signOf(blend) : g - g;
      });
    }
    const Eight<float> f = factors.read(octet);
    const bool divides = rule == Rule::factored;
    return eightOf<float>([&](u32 i) {
      m.at[i] = fmaf(n.gain1 * grad.at[i], divides ? 1 : f.at[i], n.beta1 * m.at[i]);
      return divides ? bounded(m.at[i], f.at[i] + n.eps, n) : m.at[i];
    });
  }

  template <class First, class Second>
  struct Loaded {
    Eight<u32> grad, weights;
    typename First::Stored m;
    typename Second::Stored v;
  };

  template <class First, class Second>
  DEVICE Loaded<First, Second> load(Octet octet, const First& first, const Second& second) const {
    return {gradient.load(octet), weights.load(octet), first.load(octet),
            rule == Rule::adamw ? second.load(octet) : typename Second::Stored{}};
  }

  template <class First, class Second>
  DEVICE void apply(WarpOctet octet, const First& first, const Second& second,
                    const Loaded<First, Second>& loaded) const {
    const auto present = [&](const Eight<float>& values) {
      return eightOf<float>([&](u32 i) { return i < octet.count ? values.at[i] : 0; });
    };
    const Eight<float> grad = scaled(gradient.decode(loaded.grad));
    Eight<float> w = weights.decode(loaded.weights), m = first.decode(octet, loaded.m), direction;
    if (safeguards && First::storesZero) {
      const float level = n.idleLevel * first.scaleOf(loaded.m);
#pragma unroll
      for (u32 i = 0; i < 8; i++) {
        if (grad.at[i] == 0 && fabsf(m.at[i]) <= level) m.at[i] *= n.idleGain;
      }
    }
    if (rule == Rule::adamw) {
      Eight<float> v = second.decode(octet, loaded.v);
      v = present(eightOf<float>([&](u32 i) { return secondMoment(n, v.at[i], grad.at[i]); }));
      direction = eightOf<float>([&](u32 i) {
        m.at[i] = fmaf(n.gain1, grad.at[i], n.beta1 * m.at[i]);
        // From eps to a root's size, the divisor needs none of the range that `bounded` pays for.
        const float divisor = fmaf(fastSqrt(v.at[i]), n.rootCorrection, n.eps);
        return m.at[i] * fastInverse(greater(n.slope * fabsf(m.at[i]), divisor));
      });
      second.write(octet, v);
    } else {
      direction = directionOf(octet, w, grad, m);
    }
    first.write(octet, present(m));
    if (safeguards && !First::storesZero) {
      direction = eightOf<float>([&](u32 i) { return grad.at[i] == 0 ? 0 : direction.at[i]; });
    }
    w = eightOf<float>(
        [&](u32 i) { return fmaf(n.decay, w.at[i], -n.stepSize * direction.at[i]); });
    weights.write(octet, w);
  }

  // Steps the elements from `start` to `end`, with a block of 256 threads. `Tuned` adds a loop with
  // no bounds checks, in which a thread's next octet is on its way while it works on one.
  template <bool Tuned, class First, class Second>
  DEVICE void run(u32 start, u32 end, const First& first, const Second& second) const {
    constexpr u32 stride = 8 * 256;
    const u32 own = 8 * threadIndex();
    if (Tuned && start + stride <= end) {
      auto next = load({start + own, 8}, first, second);
#pragma unroll 1
      do {
        const auto loaded = next;
        if (start + 2 * stride <= end) next = load({start + stride + own, 8}, first, second);
        apply({{start + own, 8}, true}, first, second, loaded);
        start += stride;
      } while (start + stride <= end);
    }
#pragma unroll 1
    for (; start < end; start += stride) {
      const Octet octet = octetAt(start + own, end);
      apply({octet, false}, first, second, load(octet, first, second));
    }
  }
};

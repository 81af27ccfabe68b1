// The map and reduce ops: an interpreter. The program is among the kernel's parameters, so every
// branch on it is uniform, and each instruction is decoded once for eight elements of a thread.
#include "codes.cuh"
#include "halves.cuh"

struct Program {
  const void* x[7];
  void* y[4];
  float c[16];
  u32 key[4];
  u32 code[48];  // From the low end: 5 bits of operation, then 6 each for a target and 3 sources.
  u32 instructions;
  Divisor shape[4];
  u32 broadcasts;  // Whether any input lacks an axis.
  u32 inputs;      // Input i starts out in slot i.
  u32 inputKinds[7];
  u32 inputBits[7];
  u32 inputIsFull[7];
  u32 strides[28];  // Four for each input.
  u32 outputs;
  u32 outputSources[4];
  u32 outputKinds[4];  // A Kind for map, and a Reduction for reduce.
  u32 outputBits[4];
  u32 length;  // Of the tensor for map, and of the reduced axis for reduce.
  u32 outer;   // From here on, for reduce alone.
  u32 inner;
  u32 team;
  Divisor workers;
  Divisor innerOctets;
};

// These three are in the order of the host's lists.
// clang-format off
enum class Operation {
  add, sub, mul, div, mulAdd, min, max, clamp, abs, sign, sqrt, exp, log, tanh, floor, round,
  less, lessEqual, equal, select, uniform0, uniform1
};
// clang-format on
enum class Kind { f32, f16, bf16, signedInteger, unsignedInteger };
enum class Reduction { sum, max, min };

// A source is a slot, a constant, or the result of the instruction before.
constexpr u32 firstConstant = 16, previousResult = 32, noTarget = 15;

using Values = Eight<float>;

// Registers cannot be indexed, so values wait in slots of shared memory. Each thread has its own,
// and needs no barrier. The host gives a block as many threads as there is room for.
struct Slots {
  Vector<float, 4> quads[2048];

  DEVICE Values read(u32 slot) const {
    const auto* own = quads + 2 * slot * blockThreads() + threadIndex();
    const auto low = load<Vector<float, 4>>(own),
               high = load<Vector<float, 4>>(own + blockThreads());
    return eightOf<float>([&](u32 i) { return i < 4 ? low.at[i % 4] : high.at[i % 4]; });
  }

  DEVICE void write(u32 slot, const Values& values) {
    auto* own = quads + 2 * slot * blockThreads() + threadIndex();
    const float* at = values.at;
    store(own, Vector<float, 4>{{at[0], at[1], at[2], at[3]}});
    store(own + blockThreads(), Vector<float, 4>{{at[4], at[5], at[6], at[7]}});
  }
};

DEVICE Values decoded(const Eight<u32>& fields, Kind kind, u32 bits) {
  if (kind == Kind::f32) return eightOf<float>([&](u32 i) { return floatOf(fields.at[i]); });
  if (kind <= Kind::bf16) {
    return eightOf<float>([&](u32 i) { return widened(fields.at[i], kind == Kind::bf16); });
  }
  const u32 signedBits = kind == Kind::signedInteger ? bits : 32;
  return eightOf<float>([&](u32 i) { return signExtended(fields.at[i], signedBits); });
}

DEVICE Eight<u32> encoded(const Values& values, Kind kind, u32 bits) {
  if (kind == Kind::f32) return eightOf<u32>([&](u32 i) { return bitsOf(values.at[i]); });
  if (kind <= Kind::bf16) {
    return eightOf<u32>([&](u32 i) { return narrowed(values.at[i], kind == Kind::bf16); });
  }
  const bool isSigned = kind == Kind::signedInteger;
  const i32 high = lowBits(bits) >> isSigned, low = isSigned ? ~high : 0;
  return eightOf<u32>([&](u32 i) { return clamp(roundToEven(values.at[i]), low, high); });
}

struct Position {
  u32 at[4];
};

DEVICE Position positionOf(const Program& p, u32 index) {
  Position position;
#pragma unroll
  for (u32 axis = 3; axis > 0; axis--) position.at[axis] = takeCoordinate(index, p.shape[axis]);
  position.at[0] = index;
  return position;
}

DEVICE u32 indexIn(const Program& p, u32 input, Position position) {
  u32 index = 0;
#pragma unroll
  for (u32 axis = 0; axis < 4; axis++) index += position.at[axis] * p.strides[4 * input + axis];
  return index;
}

DEVICE Eight<u32> readInput(const Program& p, u32 input, Run run, Position start) {
  const void* tensor = p.x[input];
  const u32 bits = p.inputBits[input];
  if (!p.inputIsFull[input]) {
    if (start.at[3] + run.count > p.shape[3].value) {
      return eightOf<u32>([&](u32 i) {
        const Position position = positionOf(p, run.first + lesser(i, run.count - 1));
        return readField(tensor, indexIn(p, input, position), bits);
      });
    }
    run.first = indexIn(p, input, start);
    if (p.strides[4 * input + 3] == 0) {
      const u32 field = readField(tensor, run.first, bits);
      return eightOf<u32>([&](u32) { return field; });
    }
  }
  return run.readFields(tensor, bits);
}

struct Interpreter {
  const Program& p;
  Slots& slots;
  Values result;

  DEVICE Values fetch(u32 source) const {
    if (source == previousResult) return result;
    if (source < firstConstant) return slots.read(source);
    const float constant = p.c[source - firstConstant];
    return eightOf<float>([&](u32) { return constant; });
  }

  DEVICE Values execute(u32 word, u32 firstIndex) const {
    const auto operation = Operation(word % 32);
    if (operation >= Operation::uniform0) {
      const u32 first = operation == Operation::uniform0 ? 0 : 2;
      const u32 key0 = p.key[first], key1 = p.key[first + 1];
      return eightOf<float>([&](u32 i) { return randomUniform(key0, key1, firstIndex + i); });
    }
    const Values as = fetch(word >> 11 & 63), bs = fetch(word >> 17 & 63), cs = fetch(word >> 23);
#define OPERATION(name, expression)                                          \
  case Operation::name:                                                      \
    return eightOf<float>([&](u32 i) {                                       \
      [[maybe_unused]] const float a = as.at[i], b = bs.at[i], c = cs.at[i]; \
      return expression;                                                     \
    })
    switch (operation) {
      OPERATION(add, a + b);
      OPERATION(sub, a - b);
      OPERATION(mul, multiplyUnfused(a, b));
      OPERATION(div, fastDivide(a, b));
      OPERATION(mulAdd, fmaf(a, b, c));
      OPERATION(min, minOrNan(a, b));
      OPERATION(max, maxOrNan(a, b));
      OPERATION(clamp, minOrNan(maxOrNan(a, b), c));
      OPERATION(abs, fabsf(a));
      OPERATION(sign, signOf(a));
      OPERATION(sqrt, fastSqrt(a));
      OPERATION(exp, expf(a));
      OPERATION(log, logf(a));
      OPERATION(tanh, tanhf(a));
      OPERATION(floor, floorf(a));
      OPERATION(round, rintf(a));
      OPERATION(less, a < b);
      OPERATION(lessEqual, a <= b);
      OPERATION(equal, a == b);
      default:
        return eightOf<float>([&](u32 i) { return as.at[i] != 0 ? bs.at[i] : cs.at[i]; });
    }
#undef OPERATION
  }

  // `run` is not empty.
  DEVICE void evaluate(Run run) {
    const Position start = p.broadcasts ? positionOf(p, run.first) : Position{};
#pragma unroll 1
    for (u32 input = 0; input < p.inputs; input++) {
      const Eight<u32> fields = readInput(p, input, run, start);
      slots.write(input, decoded(fields, Kind(p.inputKinds[input]), p.inputBits[input]));
    }
#pragma unroll 1
    for (u32 i = 0; i < p.instructions; i++) {
      const u32 word = p.code[i], target = word >> 5 & 63;
      result = execute(word, run.first);
      if (target != noTarget) slots.write(target, result);
    }
  }
};

KERNEL(map, Program, 256) {
  const Octet octet = ownOctet(p.length);
  if (octet.count == 0) return;
  Interpreter interpreter{p, shared<Slots>(), {}};
  interpreter.evaluate({octet.first, octet.count});
#pragma unroll 1
  for (u32 output = 0; output < p.outputs; output++) {
    const u32 bits = p.outputBits[output];
    const Values values = interpreter.fetch(p.outputSources[output]);
    const Eight<u32> fields = encoded(values, Kind(p.outputKinds[output]), bits);
    if (bits == 6) {
      writeStraddling<6>(octet, p.y[output], fields);
    } else {
      writeFields(octet, p.y[output], bits, fields);
    }
  }
}

// A minimum is kept as the maximum of the negated values.
struct Reducer {
  Reduction kind;

  DEVICE float identity() const { return kind == Reduction::sum ? 0 : -floatOf(infinityBits); }
  DEVICE float oriented(float value) const { return kind == Reduction::min ? -value : value; }
  DEVICE float operator()(float a, float b) const {
    return kind == Reduction::sum ? a + b : maxOrNan(a, b);
  }
};

// Reduces [outer, length, inner] to [outer, workers / team, inner]. The workers of a line take
// turns along it: by octets if `inner` is 1, and otherwise by rows, each with eight columns.
KERNEL(reduce, Program, 256) {
  u32 line = globalIndex();
  const u32 firstCol = takeCoordinate(line, p.innerOctets) * 8;
  const u32 worker = takeCoordinate(line, p.workers);
  const u32 pace = p.inner == 1 ? 8 : 1, end = line < p.outer ? p.length : 0;
  const u32 cols = countBelow(p.inner, firstCol, 8);
  Interpreter interpreter{p, shared<Slots>(), {}};
  Values totals[4];
#pragma unroll
  for (u32 output = 0; output < 4; output++) {
    const Reducer reducer{Reduction(p.outputKinds[output])};
    totals[output] = eightOf<float>([&](u32) { return reducer.identity(); });
  }
#pragma unroll 1
  for (u32 along = worker * pace; along < end; along += p.workers.value * pace) {
    const u32 count = p.inner == 1 ? countBelow(end, along, 8) : cols;
    interpreter.evaluate({(line * p.length + along) * p.inner + firstCol, count});
#pragma unroll
    for (u32 output = 0; output < 4; output++) {
      if (output >= p.outputs) continue;
      const Reducer reducer{Reduction(p.outputKinds[output])};
      const Values values = interpreter.fetch(p.outputSources[output]);
#pragma unroll
      for (u32 i = 0; i < 8; i++) {
        float& total = totals[output].at[i];
        if (i < count) total = reducer(total, reducer.oriented(values.at[i]));
      }
    }
  }
  const Run target{(line * p.workers.value + worker) / p.team * p.inner + firstCol,
                   end > 0 && worker % p.team == 0 ? cols : 0};
#pragma unroll
  for (u32 output = 0; output < 4; output++) {
    if (output >= p.outputs) continue;
    const Reducer reducer{Reduction(p.outputKinds[output])};
    float* total = totals[output].at;
    if (p.inner == 1) {
#pragma unroll
      for (u32 i = 1; i < 8; i++) total[0] = reducer(total[0], total[i]);
      total[0] = acrossLanes(total[0], p.team, reducer);
    }
    target.write(static_cast<float*>(p.y[output]),
                 eightOf<float>([&](u32 i) { return reducer.oriented(total[i]); }));
  }
}

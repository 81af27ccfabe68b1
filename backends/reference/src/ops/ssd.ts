import { roundTiesToEven, type SsdSpec } from '@lowbit/core';
import { type Arrays, clamp, pick } from '../arrays.ts';

/** One head of one sequence. `state` is `[headDim, stateDim]`, and is updated in place. */
interface Head {
  index: number;
  a: number;
  dt(token: number): number;
  x(token: number, p: number): number;
  b(token: number, n: number): number;
  c(token: number, n: number): number;
  state: Float64Array;
  emit(token: number, p: number, value: number): void;
}

function sumOver(count: number, term: (index: number) => number): number {
  let sum = 0;
  for (let index = 0; index < count; index++) sum += term(index);
  return sum;
}

/** The definition, token by token. */
function recur(
  { tokens, headDim, stateDim }: SsdSpec,
  { a, dt, x, b, c, state, emit }: Head,
): void {
  for (let t = 0; t < tokens; t++) {
    const decay = Math.exp(dt(t) * a);
    for (let p = 0; p < headDim; p++) {
      const row = state.subarray(p * stateDim, (p + 1) * stateDim);
      for (let n = 0; n < stateDim; n++) row[n] = decay * row[n] + dt(t) * x(t, p) * b(t, n);
      emit(
        t,
        p,
        sumOver(stateDim, (n) => row[n] * c(t, n)),
      );
    }
  }
}

const toCode = (value: number) => clamp(roundTiesToEven(value), -127, 127);

function scanCodes(spec: SsdSpec, head: Head, scales: ArrayLike<number>): void {
  const { tokens, heads, headDim, groups, stateDim, chunk } = spec;
  const { a, dt, x, b, c, state, emit } = head;
  const group = Math.floor(head.index / (heads / groups));
  const [sB, sC, sCB] = [0, 1, 2].map((part) => scales[part * groups + group]);
  const [sX, sS] = [0, 1].map((part) =>
    pick(headDim, (p) => scales[3 * groups + (part * heads + head.index) * headDim + p]),
  );
  const running = state.map((value, i) => toCode(value / sS[Math.floor(i / stateDim)]));
  for (let start = 0; start < tokens; start += chunk) {
    const length = Math.min(chunk, tokens - start);
    const logDecay = pick(length, (i) => sumOver(i + 1, (j) => dt(start + j) * a));
    const weight = (i: number, j: number) => Math.exp(logDecay[i] - logDecay[j]) * dt(start + j);
    for (let i = 0; i < length; i++) {
      const t = start + i;
      const mix = pick(
        i + 1,
        (j) =>
          toCode((sumOver(stateDim, (n) => c(t, n) * b(start + j, n)) * sC * sB) / sCB) *
          sCB *
          weight(i, j),
      );
      for (let p = 0; p < headDim; p++) {
        const carried = sumOver(
          stateDim,
          (n) => c(t, n) * clamp(running[p * stateDim + n], -127, 127),
        );
        emit(
          t,
          p,
          carried * sC * sS[p] * Math.exp(logDecay[i]) +
            sumOver(i + 1, (j) => mix[j] * x(start + j, p)),
        );
      }
    }
    const gate = roundTiesToEven(128 * Math.exp(logDecay[length - 1]));
    for (let p = 0; p < headDim; p++) {
      const codes = pick(length, (j) => toCode((x(start + j, p) * weight(length - 1, j)) / sX[p]));
      for (let n = 0, i = p * stateDim; n < stateDim; n++, i++) {
        const added = toCode(
          (sumOver(length, (j) => codes[j] * b(start + j, n)) * sX[p] * sB) / sS[p],
        );
        running[i] = Math.floor((running[i] * gate + 64) / 128) + added;
      }
    }
  }
  state.set(running.map((code, i) => clamp(code, -127, 127) * sS[Math.floor(i / stateDim)]));
}

export function ssd(spec: SsdSpec, inputs: Arrays): Arrays {
  const { batch, tokens, heads, headDim, groups, stateDim } = spec;
  const y = new Float32Array(inputs.x.length);
  const states = Float64Array.from(inputs.state);
  for (let line = 0; line < batch * heads; line++) {
    const [first, index] = [Math.floor(line / heads) * tokens, line % heads];
    const inHead = (t: number) => (first + t) * heads + index;
    const inGroup = (t: number) => (first + t) * groups + Math.floor(index / (heads / groups));
    const x = (t: number, p: number) => inputs.x[inHead(t) * headDim + p];
    const head: Head = {
      index,
      a: inputs.a[index],
      dt: (t) => inputs.dt[inHead(t)],
      x,
      b: (t, n) => inputs.b[inGroup(t) * stateDim + n],
      c: (t, n) => inputs.c[inGroup(t) * stateDim + n],
      state: states.subarray(line * headDim * stateDim, (line + 1) * headDim * stateDim),
      emit: (t, p, value) => (y[inHead(t) * headDim + p] = value + inputs.skip[index] * x(t, p)),
    };
    if (spec.precision === 'f32') recur(spec, head);
    else scanCodes(spec, head, inputs.scales);
  }
  return { y, state: Float32Array.from(states) };
}

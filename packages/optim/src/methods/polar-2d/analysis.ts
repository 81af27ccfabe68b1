// The paper's error measures and its theory. None of it is part of a step.
import { badInput, checkInteger } from '@lowbit/core';
import { checkNumbers } from '../../checks.ts';

type Numbers = ArrayLike<number>;

function checkLengths(exact: Numbers, decoded: Numbers): void {
  checkNumbers('exact', exact);
  checkNumbers('decoded', decoded);
  if (exact.length !== decoded.length)
    throw badInput(`${exact.length} values cannot be compared with ${decoded.length}`);
}

/** m-NRE: the mean relative L2 error of runs of `run` elements. By default the whole is one run. */
export function normalizedError(exact: Numbers, decoded: Numbers, run = exact?.length): number {
  checkLengths(exact, decoded);
  checkInteger('run', run, 1, exact.length);
  let total = 0;
  for (let start = 0; start < exact.length; start += run) {
    let [error, size] = [0, 0];
    for (let i = start; i < Math.min(start + run, exact.length); i++) {
      error += (exact[i] - decoded[i]) ** 2;
      size += exact[i] ** 2;
    }
    total += Math.sqrt(error) / (Math.sqrt(size) + 1e-30);
  }
  return total / Math.ceil(exact.length / run);
}

/** The angle between two tensors, in degrees. */
export function angleError(exact: Numbers, decoded: Numbers): number {
  checkLengths(exact, decoded);
  let [product, first, second] = [0, 0, 0];
  for (let i = 0; i < exact.length; i++) {
    product += exact[i] * decoded[i];
    first += exact[i] ** 2;
    second += decoded[i] ** 2;
  }
  return (
    (Math.acos(Math.min(1, Math.max(-1, product / Math.sqrt(first * second)))) * 180) / Math.PI
  );
}

/** Lemma 1: a bound on `|x - y| / |y|`, given their angle of up to pi/2 and `|x| / |y|`. */
export function distanceBound(radians: number, lengthRatio: number): number {
  return 2 * Math.sin(radians / 2) + Math.abs(lengthRatio - 1);
}

const turn = 2 * Math.PI;

/** 710 radians are very nearly 113 turns, and 377 is the inverse of 113 modulo 710. */
const [period, inverseTurns] = [710, 377];

/** The point at `t` of a curve that is dense in the disc of radius 2. */
export function rotationDecode(t: number): [x: number, y: number] {
  const other = (1 - 2 * turn) * t;
  return [Math.cos(t) + Math.cos(other), Math.sin(t) + Math.sin(other)];
}

/** One number whose point lies within 0.009 of a point of the disc, found with no search. */
export function rotationEncode(x: number, y: number): number {
  const radius = Math.hypot(x, y);
  if (!(radius <= 2)) throw badInput(`(${x}, ${y}) is outside the disc of radius 2`);
  const opening = Math.acos(radius / 2);
  const direction = Math.atan2(y, x) + opening - opening / turn;
  const whole = (inverseTurns * Math.round((period * direction) / turn)) % period;
  return ((whole + period) % period) + opening / turn;
}

import { badInput, checkChoice, checkInteger } from '../errors.ts';
import { checkSizes, type Contract, reads, writes } from './contract.ts';

/**
 * Runs the multiply-add instructions of this device's `gemm` on registers alone, on all its threads,
 * to measure the roofline's peak. Each of the `lanes` outputs is the sum of `depth` products
 * `a[i] * b[i]`, so the work is `2 * lanes * depth` operations, and every one is carried out.
 *
 * `lanes` is a multiple of {@link peakLaneMultiple}, and `depth` of {@link peakDepthMultiple}. The
 * f32 inputs are each -1, 0 or 1, so the f32 `sums` are exact in any order.
 */
export interface PeakSpec {
  readonly op: 'peak';
  readonly arithmetic: 'f32' | 'i8';
  readonly lanes: number;
  readonly depth: number;
}

export const peakLaneMultiple = 768;
export const peakDepthMultiple = 256;

export const peakContract: Contract<PeakSpec> = {
  operands({ arithmetic, lanes, depth }) {
    checkChoice('arithmetic', arithmetic, ['f32', 'i8']);
    checkSizes({ lanes });
    checkInteger('depth', depth, 1, 2 ** 24);
    if (lanes % peakLaneMultiple !== 0 || depth % peakDepthMultiple !== 0) {
      throw badInput(`lanes come in ${peakLaneMultiple}s and depth in ${peakDepthMultiple}s`);
    }
    return { a: reads('f32', lanes), b: reads('f32', lanes), sums: writes('f32', lanes) };
  },
};

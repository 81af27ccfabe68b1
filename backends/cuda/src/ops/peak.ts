import { peakDepthMultiple, peakLaneMultiple, type PeakSpec, roundUp } from '@lowbit/core';
import { Place, type Plan } from '../plan.ts';

/** A block of wgmma has its multiprocessor nearly to itself, so its start must count for little. */
const wgmmaDepth = 2 ** 17;

export function peak(plan: Plan, { arithmetic, lanes, depth }: PeakSpec): void {
  const laneBlocks = lanes / peakLaneMultiple;
  const byWgmma = arithmetic === 'i8' && plan.has('peakWgmma');
  // Few lanes cannot fill a GPU, so the depth is shared out until there are several waves of blocks.
  const wanted = Math.ceil((32 * plan.multiprocessors) / laneBlocks);
  const shareDepth = roundUp(Math.ceil(depth / wanted), byWgmma ? wgmmaDepth : peakDepthMultiple);
  const blocks = laneBlocks * Math.ceil(depth / shareDepth);
  plan.clear(new Place('sums'), 4 * lanes);
  const kernel = byWgmma ? 'peakWgmma' : arithmetic === 'f32' ? 'peakF32' : 'peakInt8';
  plan.launch(kernel, { blocks }, { lanes, depth, shareDepth, zero: 0 });
}

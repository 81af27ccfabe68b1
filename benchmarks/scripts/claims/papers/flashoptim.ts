import type { Params } from '@lowbit/core/params';
import type { Claim } from '../claim.ts';
import { adamwBytes, bytesOf } from '../experiments/optimizer-bytes.ts';
import { adamw, finetuning, keptGain, keptGainRule, paperForm } from '../experiments/optimizers.ts';

const flashWith = (name: string, set: Params) =>
  finetuning(name, {
    optimizer: 'flash-adamw',
    set: { ...set, gradientDtype: 'bf16', gradientRelease: false },
  });
const flash = flashWith('flash-adamw', paperForm);
const floored = flashWith('flash-adamw-floor', { ...paperForm, 'optimizer.varianceFloor': true });
const guarded = flashWith('flash-adamw-safeguards', {});
const options = { safeguards: false, gradientDtype: 'bf16' } as const;
const kept = bytesOf('flash-adamw', 'flash-adamw', options);
const released = bytesOf('flash-adamw-release', 'flash-adamw', {
  ...options,
  gradientRelease: true,
});

export default {
  paper: 'FlashOptim',
  title: 'FlashOptim: Optimizers for Memory-Efficient Training',
  family: 'Optimizers',
  claim:
    'AdamW needs 7 bytes for each parameter in place of 16, or 5 with gradient release (Table 1), and loses no quality',
  experiment: 'The bytes of a GPT-2 step, and distilgpt2 fine-tuned on WikiText-2',
  baseline: 'f32 AdamW',
  method:
    'The experiments are those of the [4-bit optimizers](#4-bit-optimizers). Flash has split weights, bf16 gradients (`gradientDtype`) and no `safeguards`. Gradient release changes when a tensor is stepped and not the result, so it has no fine-tuning arm of its own. The arms `floor` and `safeguards` were added after the others had run, to find why Flash failed. They have no part in the verdict.',
  rule: `Reproduced if the sums are at most 7.2 and 5.2 bytes, since the paper's figures leave out 0.125 bytes of scales, and ${keptGainRule}.`,
  arms: [adamw, flash, floored, guarded, adamwBytes, kept, released],
  judge(values) {
    const gain = keptGain(values, flash);
    const [[total], [least]] = [values(kept, 'total'), values(released, 'total')];
    return {
      figure: `${total.toFixed(2)} bytes, or ${least.toFixed(2)} with release, and ${gain.text} of AdamW's gain, as one seed ran away; ${keptGain(values, guarded).text} with lowbit's default safeguards`,
      verdict: gain.holds && total <= 7.2 && least <= 5.2 ? 'reproduced' : 'does not hold',
    };
  },
  findings: `The memory is the paper's, but the paper's own form is not stable here. It fell behind on one seed, and on another the loss rose far above where it began. The cause is the format of the second moment: a value under 1/510 of its group's largest root is stored as 0 while the first moment is not, and the next update is huge. With \`varianceFloor\` alone, which forbids that 0, Flash matches AdamW on every seed. So does lowbit's default, which has all [safeguards](optimizers.md#safeguards). We found no fault of ours: tests hold our steps to the outputs of the authors' kernels. Our batches are tiny, which spreads the moments in a group more widely than the paper's may.

Both sums leave out what the paper's table does too: the gradient of the tensor that is being worked on, which is in f32 until it is whole. For GPT-2 that is the embedding table, and the peak shows it.`,
} satisfies Claim;

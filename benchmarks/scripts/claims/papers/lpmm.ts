import type { Claim } from '../claim.ts';
import { adamwBytes, bytesOf } from '../experiments/optimizer-bytes.ts';
import { adamw, finetuning, keptGain, keptGainRule, paperForm } from '../experiments/optimizers.ts';

const lpmmAdamw = finetuning('lpmm-adamw', { optimizer: 'lpmm-adamw', set: paperForm });
const inPairs = { steps: 15, set: { microbatches: 2 } };
const sgd = finetuning('sgdm-f32', { optimizer: 'sgdm-f32', lr: 1e-3, ...inPairs });
const lpmmSgd = finetuning('lpmm-sgdm', { optimizer: 'lpmm-sgdm', lr: 5e-4, ...inPairs });
const sgdBytes = bytesOf('sgdm-f32', 'sgdm-f32');
const lpmmSgdBytes = bytesOf('lpmm-sgdm', 'lpmm-sgdm');
const lpmmAdamwBytes = bytesOf('lpmm-adamw', 'lpmm-adamw', { safeguards: false });

export default {
  paper: 'LPMM',
  title: 'Training Neural Networks with Low-Precision Model Memory',
  family: 'Optimizers',
  claim:
    'SGD with 12-bit weights and 8-bit gradients and momentum, 3.5 bytes in place of 12, loses no accuracy: 71.0 against 71.1 for ResNet-18 (Table 1). So does Adam, in 4.5 bytes (Table 4)',
  experiment: 'distilgpt2 fine-tuned on WikiText-2, and the bytes of a GPT-2 step',
  baseline: 'f32 SGD with momentum, and f32 AdamW',
  method:
    "The experiments are those of the [4-bit optimizers](#4-bit-optimizers), with stochastic rounding and no `safeguards`. The paper's SGD runs train ResNets from scratch, with 8 microbatches; its Adam runs fine-tune RoBERTa. Here both SGD arms take 15 steps of 2 microbatches, at the better of two rates in the baseline's pilot. LPMM sums its microbatches, so its rate is half the baseline's, for the same step. Its 8-bit gradients are part of its state.",
  rule: `The trend holds if, for both SGD and AdamW, ${keptGainRule}, and the sums are at most 3.6 and 4.6 bytes.`,
  arms: [sgd, lpmmSgd, adamw, lpmmAdamw, sgdBytes, lpmmSgdBytes, adamwBytes, lpmmAdamwBytes],
  judge(values) {
    const gains = [keptGain(values, lpmmSgd, sgd), keptGain(values, lpmmAdamw)];
    const totals = [lpmmSgdBytes, lpmmAdamwBytes].map((arm) => values(arm, 'total')[0]);
    const holds = gains.every((gain) => gain.holds) && totals[0] <= 3.6 && totals[1] <= 4.6;
    return {
      figure: `${gains[0].text} of SGD's gain in ${totals[0].toFixed(2)} bytes, and ${gains[1].text} of AdamW's in ${totals[1].toFixed(2)}`,
      verdict: holds ? 'the trend holds at small scale' : 'does not hold',
    };
  },
  findings: `With several microbatches, \`Trainer\` keeps an 8-bit sum of its own, which is one more byte for each parameter. The peak has the largest tensor's weights and gradient in f32.`,
} satisfies Claim;

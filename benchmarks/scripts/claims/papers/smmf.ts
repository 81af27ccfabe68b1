import type { Claim } from '../claim.ts';
import { adamwBytes, bytesOf } from '../experiments/optimizer-bytes.ts';
import { adamw, finetuning, keptGain, keptGainRule, paperForm } from '../experiments/optimizers.ts';

const smmf = finetuning('smmf', {
  optimizer: 'smmf',
  set: { ...paperForm, 'optimizer.quantize': true, 'optimizer.decayRate': -0.8 },
});
const bytes = bytesOf('smmf', 'smmf', { safeguards: false, quantize: true });

export default {
  paper: 'SMMF',
  title: 'SMMF: Square-Matricized Momentum Factorization for Memory-Efficient Optimization',
  family: 'Optimizers',
  claim:
    "GPT-2 is fine-tuned with 16 MiB of state in place of Adam's 957, and as well: 88.9 against 84.5 on QNLI (Table 3)",
  experiment: 'The bytes of a GPT-2 step, and distilgpt2 fine-tuned on WikiText-2',
  baseline: 'f32 AdamW',
  method:
    'The experiments are those of the [4-bit optimizers](#4-bit-optimizers). SMMF factors every tensor, embedding tables included (`quantize: true`), with no `safeguards`, and with the `decayRate` of -0.8 that its authors advise for transformers.',
  rule: `Reproduced if GPT-2's state is at most 16.5 MiB, and ${keptGainRule}.`,
  arms: [adamw, smmf, adamwBytes, bytes, bytesOf('smmf-default', 'smmf')],
  judge(values) {
    const gain = keptGain(values, smmf);
    const [state] = values(bytes, 'stateMiB');
    return {
      figure: `${state.toFixed(1)} MiB of state, and ${gain.text} of AdamW's gain`,
      verdict: gain.holds && state <= 16.5 ? 'reproduced' : 'does not hold',
    };
  },
  findings:
    "The memory is the paper's. The quality is not, at the baseline's rate. No fault of ours was found: single steps match the authors' outputs, and in a pilot of 20 steps on another seed and text, the same optimizer with dense moments (`quantize: false`) kept 96% of AdamW's gain where the factored one kept 82%. So the loss comes from factoring, and it acts like a lower rate: at 2.4 times the rate, the factored one kept 99%. f32 state for the embedding tables, which is `Trainer`'s default (`smmf-default`), brought it only to 86%.",
} satisfies Claim;

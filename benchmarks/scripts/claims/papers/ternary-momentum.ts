import type { Params } from '@lowbit/core/params';
import type { Claim } from '../claim.ts';
import { finetuning } from '../experiments/optimizers.ts';
import { perceptron } from '../experiments/ternary.ts';
import { clearlyAbove, differences, mean, spread } from '../seeds.ts';

const lr = 0.75;
const momenta = {
  'no-momentum': { 'optimizer.beta1': 0 },
  'f32-momentum': { 'optimizer.momentum': 'f32' },
  'ternary-momentum': {},
} satisfies Record<string, Params>;
type Momentum = keyof typeof momenta;

const settingsOf = (ternarizer: string, momentum: Momentum) => ({
  schedule: 'constant',
  'optimizer.lrDecay': 1,
  'optimizer.ternarizer': ternarizer,
  ...momenta[momentum],
});

const fromScratch = ['deterministic', 'terngrad', 'no-backward'].map((ternarizer) => {
  const arm = (momentum: Momentum) =>
    perceptron(`${ternarizer}-${momentum}`, 'ternary', { lr, ...settingsOf(ternarizer, momentum) });
  return { none: arm('no-momentum'), float: arm('f32-momentum'), ternary: arm('ternary-momentum') };
});

const adapters = ['deterministic', 'no-backward'].map((ternarizer) => {
  const arm = (momentum: Momentum) =>
    finetuning(`lora-${ternarizer}-${momentum}`, {
      optimizer: 'ternary',
      lora: 8,
      lr,
      set: { alpha: 1, ...settingsOf(ternarizer, momentum) },
    });
  return { none: arm('no-momentum'), ternary: arm('ternary-momentum') };
});

export default {
  paper: 'Ternary momentum',
  title: 'Ternary Momentum for Quantized Training',
  family: 'Optimizers',
  claim:
    'With ternary weights and gradients, ternary momentum beats none, by up to 4.4 points, and matches f32 momentum in 5% of its memory (Tables 1 to 3)',
  experiment:
    'A ternary perceptron on Fashion-MNIST, and a ternary LoRA of distilgpt2, at 0.75 / step',
  baseline: 'The same with no momentum, and with f32 momentum',
  method: `Every ternary arm has the paper's schedule, a chance of 0.75 / step that a weight moves, and its \`beta1\` of 0.9 or 0.

From scratch, \`lowbit train mlp\` takes 500 steps of 256 images, with three ternary layers of width 256 and f32 biases. The paper has width 4096, and 50 epochs of IMDB. The LoRA arms put adapters of rank 8 into the fine-tune of the [4-bit optimizers](#4-bit-optimizers), for 30 steps where the paper takes 20,000. The paper does not say how it scales ternary factors. Ours keep their input's variance, and \`alpha\` is 1, the better of two values in a pilot with no momentum. AdamW's rate had the same pilot.

The paper gives "No Backward" in words only, so those arms run [our reading of it](optimizers.md#ternary-training). Arms with no momentum still hold its 2 bits.`,
  rule: 'The trend holds if ternary momentum beats no momentum, by more than twice the standard error, in at least three of the five pairs, loses so in none, and is nowhere more than 1 point under f32 momentum.',
  arms: [
    perceptron('adamw-f32', 'adamw-f32'),
    ...fromScratch.flatMap(({ none, float, ternary }) => [none, float, ternary]),
    finetuning('lora-adamw-f32', { optimizer: 'adamw-f32', lora: 8, lr: 6e-3 }),
    ...adapters.flatMap(({ none, ternary }) => [none, ternary]),
  ],
  judge(values) {
    const accuracies = fromScratch.map(({ ternary, none, float }) =>
      [ternary, none, float].map((arm) => values(arm, 'accuracy')),
    );
    const pairs = [
      ...accuracies,
      ...adapters.map(({ ternary, none }) =>
        [ternary, none].map((arm) => values(arm, 'loss').map((loss) => -loss)),
      ),
    ];
    const wins = pairs.filter(([ternary, none]) => clearlyAbove(ternary, none)).length;
    const losses = pairs.filter(([ternary, none]) => clearlyAbove(none, ternary)).length;
    const matches = accuracies.every(
      ([ternary, , float]) => mean(differences(ternary, float)) >= -1,
    );
    const gains = accuracies.map(([ternary, none]) => spread(differences(ternary, none), 1));
    return {
      figure: `It wins ${wins} and loses ${losses} of 5 pairs against no momentum; from scratch it changes accuracy by ${gains.join(', ')} points`,
      verdict:
        wins >= 3 && losses === 0 && matches ? 'the trend holds at small scale' : 'does not hold',
    };
  },
  findings: `The memory is as claimed, but for packing: 2 bits are 6% of f32, where the paper counts an ideal 1.58. No fault of ours was found: the update equals the paper's rule in all 108 cases of its inputs, and the paper's two synthetic regressions converge.

Short runs work against momentum, which starts at zero while the schedule spends its largest chances. A weight can expect 1.3 moves with momentum and 3.0 without in our LoRA's 30 steps, 3.4 and 5.1 in 500, and 6.1 and 7.9 in the paper's 20,000. In a later pilot of 15 steps on another seed and text, the LoRA with momentum had 67% of the gain of that with none, and 93% once its \`alpha\` was 4. So the LoRA pairs say little about the paper's long runs.`,
} satisfies Claim;

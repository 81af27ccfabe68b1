import type { Claim } from '../claim.ts';
import { models, perplexityMethod } from '../experiments/perplexity.ts';
import { mean, spread } from '../seeds.ts';

const tested = models.map(({ title, under, f32 }) => ({
  title,
  f32,
  fixed: ['sage-b', 'sage-vb'].map((attention) => under(attention, { attention })),
  adaptive: under('sage-auto', { attention: 'sage-auto' }),
}));

export default {
  paper: 'SageAttention',
  title: 'SageAttention: Accurate 8-Bit Attention for Plug-and-play Inference Acceleration',
  family: 'Attention and sequences',
  claim:
    "8-bit attention, with a kernel chosen for each layer, keeps a model's quality: Llama 2's WikiText perplexity goes from 5.823 to 5.824 (Table 8).",
  experiment: 'Perplexity of SmolLM2-135M and GPT-2 on WikiText-2.',
  baseline: 'Float attention.',
  method: `${perplexityMethod} With \`--attention sage-auto\`, each layer chooses its kernel on 2,048 tokens of the validation text. The paper's other claim is speed, 2.1 times FlashAttention-2's on an RTX 4090; [performance.md](performance.md#on-a-gpu) has ours on an H200.`,
  rule: "The trend holds if `sage-auto` raises each model's mean perplexity by less than 0.5%. The paper has 0.02%, on a model 50 times as large.",
  arms: tested.flatMap(({ f32, fixed, adaptive }) => [f32, ...fixed, adaptive]),
  judge(values) {
    const rises = tested.map(({ title, f32, adaptive }) => {
      const exact = values(f32, 'perplexity');
      const percent = values(adaptive, 'perplexity').map((own, i) => 100 * (own / exact[i] - 1));
      return { title, percent };
    });
    const worst = Math.max(...rises.map(({ percent }) => mean(percent)));
    const changes = rises.map(({ title, percent }) => `${spread(percent, 2)}% on ${title}`);
    return {
      figure: `Perplexity changes by ${changes.join(' and ')}.`,
      verdict: worst < 0.5 ? 'the trend holds at small scale' : 'does not hold',
    };
  },
  findings:
    "The choice matters: `sage-vb` in every layer costs SmolLM2 about 1%, and most layers refuse it. `sage-b` in every layer is as accurate as the choice or more so. Each rise is several times the paper's.",
} satisfies Claim;

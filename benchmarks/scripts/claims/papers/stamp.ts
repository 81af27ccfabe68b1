import type { Claim } from '../claim.ts';
import { models, perplexityMethod } from '../experiments/perplexity.ts';
import { clearlyAbove, spread } from '../seeds.ts';

const pairs = models.flatMap(({ title, under, f32 }) =>
  [0, 64].map((hadamardBlock) => {
    const quantizer = hadamardBlock ? 'rotated' : 'nearest';
    const [without, stamped] = ['none', 'haar'].map((transform) =>
      under(`w4a4-${quantizer}${transform === 'none' ? '' : '-stamp'}`, {
        method: 'stamp',
        set: { transform, hadamardBlock },
      }),
    );
    return { title: `${title}, ${quantizer}`, f32, without, stamped };
  }),
);

export default {
  paper: 'STaMP',
  title:
    'STaMP: Sequence Transformation and Mixed Precision for Low-Precision Activation Quantization',
  family: 'Attention and sequences',
  claim:
    "Mixing tokens before rounding lowers the perplexity of a 4-bit model: Llama 3 8B's goes from 668 to 95.3 with plain rounding, and from 9.05 to 8.66 with QuaRot (Table 2).",
  experiment:
    'Perplexity of SmolLM2-135M and GPT-2 on WikiText-2, with 4-bit weights and activations.',
  baseline: 'The same bits with no mixing.',
  method: `${perplexityMethod} \`--method stamp\` quantizes every linear layer of the blocks: 4-bit weights, and 4-bit activations but for 64 rows at 8 bits. The baseline, \`--set transform=none\`, has the same 8-bit rows. The \`nearest\` arms only round. The \`rotated\` arms first rotate features in Hadamard blocks of 64, in the manner of QuaRot. The paper also rounds keys and values to 4 bits, and we do not.`,
  rule: 'The trend holds if STaMP lowers the log-perplexity by more than twice its standard error in all four pairs of a model and a quantizer.',
  arms: [...new Set(pairs.flatMap(({ f32, without, stamped }) => [f32, without, stamped]))],
  judge(values) {
    const measured = pairs.map(({ title, without, stamped }) => {
      const [before, after] = [without, stamped].map((arm) => values(arm, 'perplexity'));
      const ratios = after.map((own, part) => own / before[part]);
      const gains = clearlyAbove(before.map(Math.log), after.map(Math.log));
      return { text: `${spread(ratios, 2)} (${title})`, gains };
    });
    return {
      figure: `STaMP multiplies the perplexity by ${measured.map(({ text }) => text).join(', ')}.`,
      verdict: measured.every(({ gains }) => gains)
        ? 'the trend holds at small scale'
        : 'does not hold',
    };
  },
  findings:
    "As in the paper, the gain is largest where the quantizer is weakest. Even the best arm is far from f32, so these small models should not be run at 4 bits. Mixing is not causal: a token's rounding depends on later tokens, so a perplexity may see a trace of the future. The paper's figures share that, and we did not measure it.",
} satisfies Claim;

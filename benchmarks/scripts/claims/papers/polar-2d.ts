import type { Claim } from '../claim.ts';
import { adamwBytes, bytesOf } from '../experiments/optimizer-bytes.ts';
import { adamw, finetuning, keptGain, keptGainRule, paperForm } from '../experiments/optimizers.ts';

const widths = [2, 1.5];
const tuned = widths.map((bits) =>
  finetuning(`polar-adamw-${bits}`, {
    optimizer: 'polar-adamw',
    set: { ...paperForm, 'optimizer.bits': bits },
  }),
);
const bytes = widths.map((bits) =>
  bytesOf(`polar-adamw-${bits}`, 'polar-adamw', { safeguards: false, bits }),
);

export default {
  paper: 'Polar',
  title: '2D Quantization for Ultra-Low-Bit Optimizers',
  family: 'Optimizers',
  claim:
    "AdamW with moments of 2 or 1.5 bits trains as well as with 16: LLaMA-350M's perplexity is 16.92 and 17.16 against 16.87 (Table 2)",
  experiment: 'distilgpt2 fine-tuned on WikiText-2, and the bytes of a GPT-2 step',
  baseline: 'f32 AdamW',
  method:
    "The experiments are those of the [4-bit optimizers](#4-bit-optimizers), so they fine-tune where the paper's table pretrains. The polar arms have the paper's `beta2` of 0.95, its factors of 2 and 2.5 on the step, and no `safeguards`. As in the paper, embedding tables and vectors keep float state, and the codes of all else take 0.53 or 0.41 bytes per parameter. The paper does not give the angles of its unsigned codebooks, so ours are spread evenly.",
  rule: `The trend holds if, at both widths, ${keptGainRule}.`,
  arms: [adamw, ...tuned, adamwBytes, ...bytes],
  judge(values) {
    const gains = tuned.map((arm) => keptGain(values, arm));
    const states = bytes.map((arm) => values(arm, 'state')[0].toFixed(2));
    return {
      figure: `${gains[0].text} and ${gains[1].text} of AdamW's gain, with ${states.join(' and ')} bytes of state for each parameter`,
      verdict: gains.every(({ holds }) => holds)
        ? 'the trend holds at small scale'
        : 'does not hold',
    };
  },
  findings: `Nearly a third of GPT-2 is its embedding table, whose state stays in f32, so polar holds more state there than \`adamw-4bit\`. The paper's totals are likewise far above 2 bits for each moment. Our distilgpt2 is 47% table, so the run tests the codes on only the other half of its weights.`,
} satisfies Claim;

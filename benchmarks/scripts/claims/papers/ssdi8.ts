import type { Claim } from '../claim.ts';
import { mamba2Arm } from '../experiments/mamba2.ts';
import { clearlyAbove, mean, spread } from '../seeds.ts';

const quantized = (name: string, set: Record<string, string | number>) =>
  mamba2Arm(name, { method: 'ssdi8', set: { calibrationTokens: 8192, ...set } });

const hadSettings = { scan: 'i8-inputs', correction: 0 };
const ssdi8 = quantized('w8a8-ssdi8', {});
const had = quantized('w8a8-had', hadSettings);

/** The paper's rise at W8A8 on its 2.7B model, in percent: from 9.06 to 9.22. */
const papersRise = 1.8;

export default {
  paper: 'SSDi8',
  title: 'SSDi8: Accurate and Efficient 8-bit Quantization for State Space Duality',
  family: 'Attention and sequences',
  claim:
    "Mamba-2's scan can run in 8-bit integers: at W8A8 the 2.7B model's perplexity rises by 1.8%, where rounding the scan's inputs costs 26% (Table 3).",
  experiment:
    'A Mamba-2 of 4 blocks is trained on the characters of WikiText-2, and then quantized.',
  baseline: "The paper's HAD: the same projections, and a float scan of rounded inputs.",
  method: [
    'The model has a width of 128, 8 heads of 32 channels and a state of 64. `lowbit finetune` trains it from random weights, once for each seed, for 480 steps of 4 × 256 characters of the WikiText-2 validation text.',
    "`lowbit eval --method ssdi8` calibrates on the first 8,192 characters of that text, and scores the first 32,768 of the test text. A window has 8 chunks, as the paper's has. The paper's tokens are about as long as words, so the rise is given for a word, which makes it about five times that for a character.",
    "`had` rounds x, B and C with one static scale each, and has neither the reformulation nor the mean correction. The paper does not say which inputs HAD rounds; we leave the steps in f32, as they are in our SSDi8. The ablations follow the paper's: `float-scan` quantizes only the projections (Table 5), `no-correction` drops the mean correction (Table 6), and `one-scale` gives each tensor of the integer scan one scale (Table 9).",
    "The paper's other claim, a scan 1.47 times as fast as FP16, is for a GPU and is not tested here. On a CPU, [the recorded benchmark](performance.md) has `sequence/ssdi8` at 1.87 times the speed of our f32 scan, for 2,048 tokens and 32 heads on a Zen 5.",
  ].join('\n\n'),
  rule: `It does not hold if SSDi8's mean rise at W8A8 is above the paper's ${papersRise}%. Otherwise the trend holds if HAD's rise is above SSDi8's by more than twice the standard error of their differences. If it is not, this model does not have the fault that SSDi8 mends, and the claim cannot be tested here.`,
  arms: [
    mamba2Arm('f32', { method: 'f32' }),
    ssdi8,
    had,
    quantized('w8a8-float-scan', { scan: 'f32', correction: 0 }),
    quantized('w8a8-no-correction', { correction: 0 }),
    quantized('w8a8-one-scale', { scaleAxes: 'none', correction: 0 }),
    quantized('w4a8-ssdi8', { weightBits: '4' }),
    quantized('w4a8-had', { ...hadSettings, weightBits: '4' }),
  ],
  judge(values) {
    const [ours, theirs] = [ssdi8, had].map((arm) => values(arm, 'rise'));
    const figure = `At W8A8 a word's perplexity rises by ${spread(ours, 2)}% under SSDi8, and by ${spread(theirs, 2)}% under HAD.`;
    if (!(mean(ours) <= papersRise)) return { figure, verdict: 'does not hold' };
    const gains = clearlyAbove(theirs, ours);
    return { figure, verdict: gains ? 'the trend holds at small scale' : 'cannot be tested here' };
  },
  findings:
    "SSDi8 loses less than HAD on every seed, at both widths, and its integer scan is within the seeds' noise of a float one. But HAD's loss is tiny too, about a hundredth of the paper's, so this model shows the order of the methods and not the size of the gap. The gain comes from the finer scales: with one scale for each tensor, the integer scan is no better than HAD. The mean correction has no effect that three seeds can show. No pretrained Mamba-2 has been measured.",
} satisfies Claim;

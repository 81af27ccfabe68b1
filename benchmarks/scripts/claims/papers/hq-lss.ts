import type { Claim } from '../claim.ts';
import { colaArm } from '../experiments/cola.ts';
import { mean, spread } from '../seeds.ts';

const model = 'google-bert/bert-base-uncased';
const seeds = [0, 1];
/** Batches of 32 in the 8,551 training sentences. */
const epoch = 267;
const oneEpoch = { model, steps: epoch, lr: 5e-5 };

const f32 = colaArm('f32', { ...oneEpoch, method: 'f32', set: {} }, seeds);
const hqLss = colaArm(
  'hq-lss',
  { ...oneEpoch, method: 'hq-lss', set: { validateQuantized: true } },
  seeds,
);

/** Table 2's figure less two of its standard deviations, and its gap to f32 plus two of the gap's. */
const leastScore = 52.46 - 2 * 1.46;
const largestGap = 56.89 - 52.46 + 2 * Math.hypot(0.64, 1.46);

export default {
  paper: 'HQ-LSS',
  title: 'Training Transformers with 4-bit Integers',
  family: 'Quantized training',
  claim:
    "BERT-base fine-tuned in 4 bits has a Matthews' correlation of 52.46 on CoLA, against 56.89 in floats (Table 2).",
  experiment: 'The same model, data and score, on a shorter schedule.',
  baseline: 'The same fine-tune in f32.',
  method: "BERT-base is fine-tuned on CoLA for one epoch, and scored on GLUE's dev set.",
  rule: `Reproduced if the mean under HQ+LSS is at least ${leastScore.toFixed(2)}, two of the paper's standard deviations below its figure. Otherwise the trend holds if it is within ${largestGap.toFixed(2)} of our f32 arm, which is the paper's gap plus two standard deviations of that gap.`,
  arms: [f32, hqLss],
  judge(values) {
    const [exact, quantized] = [f32, hqLss].map((arm) => values(arm, 'matthews'));
    const isClose = mean(exact) - mean(quantized) <= largestGap;
    return {
      figure: `${spread(quantized, 1)} against ${spread(exact, 1)} in f32.`,
      verdict:
        mean(quantized) >= leastScore
          ? 'reproduced'
          : isClose
            ? 'the trend holds at small scale'
            : 'does not hold',
    };
  },
} satisfies Claim;

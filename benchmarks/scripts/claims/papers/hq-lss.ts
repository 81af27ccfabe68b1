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
  {
    ...oneEpoch,
    method: 'hq-lss',
    set: {
      attention: 'scores',
      embeddings: true,
      f32Layers: 'classifier',
      activationDtype: 'f32',
      validateQuantized: true,
    },
  },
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
  experiment: 'The same model, data and score, for one epoch in place of three.',
  baseline: 'The same fine-tune in f32.',
  method: `BERT-base is fine-tuned on CoLA's 8,551 training sentences, in batches of 32 with f32 AdamW and no weight decay. It is scored on GLUE's 1,043 dev sentences, under the forward pass that it trained with.

Under HQ+LSS, every linear layer but the classifier is in 4 bits. So are the embeddings, and queries times keys, the one product of attention that the paper spells out (A.1). Each layer's block size is searched for on one batch before training (A.5), and the step sizes are then learned. The backward pass keeps every row of the two 4-bit planes that is not zero, as the authors' implementation does (A.6).

| | Here | The authors' script |
| --- | --- | --- |
| Length | **One epoch**, two seeds | Three epochs, three seeds |
| Learning rate | 5e-5, with a warm-up of 13 steps and a cosine | 2e-5, falling linearly |
| Batches | Of like length, with almost no padding | Shuffled, so about half is padding |
| Step sizes' rate | 0.003 of their value | 2e-5, whatever their value |
| Queries times keys | 4 bits, as in the paper | Floats |
| Embeddings | LSQ alone, as in the paper | LSQ after a Hadamard transform |

The schedule was shortened to save time. Its learning rate was not tuned: the rates of all steps add up to about those of the authors' run. With both dev files joined in \`dev.tsv\`, this is the quantized arm:

\`\`\`sh
lowbit finetune ${model} --data in_domain_train.tsv --val-data dev.tsv --out cola \\
  --method hq-lss --optimizer adamw-f32 --steps ${epoch} --lr 5e-5 --set groupByLength=true \\
  --set attention=scores --set embeddings=true --set f32Layers=classifier \\
  --set activationDtype=f32 --set validateQuantized=true
\`\`\``,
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

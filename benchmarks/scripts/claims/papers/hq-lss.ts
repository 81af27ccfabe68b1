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
  findings: `The paper's figure is not reached, and the verdict is a narrow one: the gap to f32 is 0.2 inside the rule's limit, and is 10.0 with one seed and 4.8 with the other. One epoch also leaves f32 short of the paper's figure. Three epochs were not run, so it is open whether they would close the gap. The model adapts to its rounding, and scores far worse with an f32 forward pass.

With the defaults of \`hqLss()\`, which are for training from scratch, BERT did not seem to learn. Measurements on single batches, before training, found two causes, and \`lowbit finetune\` now avoids both:

- **Blocks of 32 erase the sentence.** Take the last layer's \`[CLS]\` vectors, less their mean over the batch. Their cosine with f32's is 0.19 with blocks of 32, and 0.63 with the searched blocks, which reach 1,024.
- **Sampling relies on padding.** Without padding, its noise grows from layer to layer: the first layer's weight gradient is 5 times too long, and has a cosine of 0.2 with the unsampled one. On a shuffled batch, where the rows of padding are zero, almost all other rows fit the sample, and those figures are 1.2 and 0.8. So this experiment tests the split into two planes, but not the sampling.

These were ruled out as causes of the remaining gap:

- **The linear layers' forward pass.** A simulation of the paper's formulas in PyTorch gives the same cosines on that batch, 0.19 and 0.62. Searching one layer after another, as the authors do, is no better.
- **Bias in the gradients.** Tests hold their mean to the straight-through gradient.

On that batch, 4-bit embeddings and attention scores each move the cosine by 0.02 or less. Quantizing attention's second product too lowers it to 0.50.`,
} satisfies Claim;

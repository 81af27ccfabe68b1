import type { Claim } from '../claim.ts';
import { accuracyOf, gainOf, resnet, type Run, seeds } from '../experiments/resnet.ts';
import { clearlyAbove } from '../seeds.ts';

const run = (gradient: string, classes: string, lr: number): Run => ({
  method: 'one-bit',
  optimizer: 'adamw-f32',
  steps: 230,
  set: {
    ...{ depth: 8, width: 32, stride: 4, batch: 128, classes, lr, weightDecay: 1e-5 },
    'method.gradient': gradient,
  },
});

const pretraining = run('float', '5-9', 1e-2);
const [float, psq, pruned] = ['float', 'psq', 'sampled'].map((gradient) =>
  resnet(`one-bit-${gradient}`, { ...run(gradient, '0-4', 5e-3), pretraining }, seeds),
);

export default {
  paper: '1-bit FQT',
  title: '1-Bit FQT: Pushing the Limit of Fully Quantized Training to 1-bit',
  family: 'Quantized training',
  claim:
    'Fine-tuning a binary network with pruned 1-bit gradients beats 1-bit PSQ by 6.5 points, and is 5.6 under float gradients (Table 1, ResNet-18)',
  experiment: 'A binary ResNet-8, trained on five classes of Fashion-MNIST, learns the other five',
  baseline: 'PSQ with 1-bit gradients',
  method:
    "`lowbit train resnet --method one-bit` trains a binary ResNet-8 of width 32 and stride 4 with float gradients, for one epoch of the classes 5 to 9. Each arm loads it with `from`, gets a new last layer, and learns the classes 0 to 4 for one epoch, with Adam and its own `method.gradient`. `sampled` is the paper's method, which keeps a quarter of the groups at 4 bits. The paper pretrains on ImageNet and fine-tunes for 60 epochs, with a rate of 0.00001 for the binary layers. One epoch at that rate would leave them as they were, so all layers here take 0.005: the best of three rates for PSQ's training loss, on another seed.",
  rule: "The trend holds if pruning's accuracy is above PSQ's by more than twice the standard error.",
  arms: [float, psq, pruned],
  judge(values) {
    const holds = clearlyAbove(accuracyOf(values, pruned), accuracyOf(values, psq));
    return {
      figure: `${gainOf(values, pruned, psq).text} points from PSQ, and ${gainOf(values, pruned, float).text} from float gradients`,
      verdict: holds ? 'the trend holds at small scale' : 'does not hold',
    };
  },
  findings:
    "The order of the three is the paper's, and the gain over PSQ is of the same size. Under 1-bit PSQ the gradient is nearly all rounding noise.",
} satisfies Claim;

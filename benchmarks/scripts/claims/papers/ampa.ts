import type { Claim } from '../claim.ts';
import { float, gainOf, resnet20, resnet20Method } from '../experiments/resnet.ts';
import { mean, spread } from '../seeds.ts';

const adaptive = resnet20('ampa', 'ampa');
const eightBits = resnet20('ampa-fixed-8', 'ampa', { 'method.ladder': '[8]' });

export default {
  paper: 'AMPA',
  title: 'AMPA: Adaptive Mixed Precision Allocation for Low-Bit Integer Training',
  family: 'Quantized training',
  claim:
    "It saves over 38% of 8-bit training's bit operations and loses under 2 points (abstract); 41.6% for ResNet-20 on CIFAR-10 (Table 5)",
  experiment: "ResNet-20 on Fashion-MNIST, with the paper's schedule over its 18 inner layers",
  baseline: 'The same quantizers at 8 bits throughout',
  method: `${resnet20Method} Layers start at 4 bits, and after each twentieth of the run the most sensitive climb to 6 and then 8. Scores come from one step, where the paper averages an epoch. The baseline is \`ampa\` with \`method.ladder=[8]\`; the paper's is another 8-bit method, UI8.`,
  rule: "The trend holds if the mean saving is over 38%, and the mean accuracy is less than 2 points under the baseline's.",
  arms: [float, eightBits, adaptive],
  judge(values) {
    const saved = values(adaptive, 'bitOpsSaved');
    const { points, text } = gainOf(values, adaptive, eightBits);
    return {
      figure: `${spread(saved, 1)}% saved, at ${text} points from 8 bits`,
      verdict: mean(saved) > 38 && points > -2 ? 'the trend holds at small scale' : 'does not hold',
    };
  },
  findings:
    "The saving is a little under the paper's, and inside the range of 35% to 53% that it gives for this schedule on ResNet-20. The method needs layers to choose among: a network with one convolution and one linear layer can only climb on a fixed timetable.",
} satisfies Claim;

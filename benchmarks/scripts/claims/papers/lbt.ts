import type { Claim } from '../claim.ts';
import { accuracyOf, float, gainOf, resnet20, sameResnet20 } from '../experiments/resnet.ts';
import { clearlyAbove } from '../seeds.ts';

const adaptive = resnet20('lbt', 'lbt');
const unclipped = resnet20('lbt-unclipped', 'lbt', { 'method.interval': 1 });

export default {
  paper: 'LBT',
  title: 'Toward INT4 Fixed-Point Training via Exploring Quantization Error for Gradients',
  family: 'Quantized training',
  claim:
    'At 4 bits an adaptive clipping interval for gradients gains 3.9 points over none (Table 2, ResNet-20 on CIFAR-100)',
  experiment: 'ResNet-20 on Fashion-MNIST, with 4-bit weights, activations and gradients',
  baseline: 'The same quantizers with γ = 1',
  method: `${sameResnet20} The baseline is \`lbt\` with \`method.interval=1\`. γ moves by 0.001 a step, so it starts where it would settle on the first gradient. The paper trains for 160 epochs.`,
  rule: "The trend holds if LBT's accuracy is above that of γ = 1 by more than twice the standard error.",
  arms: [float, unclipped, adaptive],
  judge(values) {
    const holds = clearlyAbove(accuracyOf(values, adaptive), accuracyOf(values, unclipped));
    return {
      figure: `${gainOf(values, adaptive, unclipped).text} points from γ = 1, and ${gainOf(values, adaptive, float).text} from f32`,
      verdict: holds ? 'the trend holds at small scale' : 'does not hold',
    };
  },
  findings:
    "The gain is about an eighth of the paper's. It is alike on both seeds, which themselves differ by more, and the training loss hardly changes, so the evidence is weak. The controller clips one value in 15,000, which here is only 2 to 7 values of a layer's gradient. γ therefore stays high, and most of the rounding variance remains.",
} satisfies Claim;

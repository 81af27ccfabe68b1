import type { Claim } from '../claim.ts';
import { accuracyOf, float, gainOf, resnet20, sameResnet20 } from '../experiments/resnet.ts';
import { clearlyAbove } from '../seeds.ts';

const [five, four] = [5, 4].map((bits) =>
  ['ptq', 'psq', 'bhq'].map((method) => resnet20(`${method}-${bits}`, method, { bits })),
);

export default {
  paper: 'StatQuant',
  title: 'A Statistical Framework for Low-bitwidth Training of Deep Neural Networks',
  family: 'Quantized training',
  claim:
    'With 5-bit gradients PSQ and BHQ beat PTQ by 1.68 and 2.21 points, and at 4 bits PTQ diverges (Table 1, ResNet-50 on ImageNet)',
  experiment: 'ResNet-20 on Fashion-MNIST, with 5-bit and 4-bit gradients',
  baseline: 'PTQ, one scale for the whole gradient, at the same width',
  method: `${sameResnet20} As in the paper, the forward pass and the weights' gradient have 8 bits, and \`bits\` is the width of the gradient that passes to the layer before. The paper trains for 90 to 200 epochs; its gains on ResNet-18 are 0.27 and 0.68 points at 5 bits, and 0.35 and 0.78 at 4. The rounding variance is that of the gradient of all weights, at the end of the run.`,
  rule: "The trend holds if PSQ and BHQ both beat PTQ's accuracy at 4 bits by more than twice the standard error, and neither has a lower mean than PTQ at 5 bits.",
  arms: [float, ...five, ...four],
  judge(values) {
    const gains = ([ptq, ...others]: typeof four) => others.map((arm) => gainOf(values, arm, ptq));
    const [atFive, atFour] = [five, four].map(gains);
    const [ptq, ...others] = four.map((arm) => accuracyOf(values, arm));
    const holds =
      others.every((accuracy) => clearlyAbove(accuracy, ptq)) &&
      atFive.every(({ points }) => points >= 0);
    return {
      figure: `PSQ ${atFive[0].text} and BHQ ${atFive[1].text} points at 5 bits; ${atFour[0].text} and ${atFour[1].text} at 4`,
      verdict: holds ? 'the trend holds at small scale' : 'does not hold',
    };
  },
  findings:
    "The rounding variance falls from PTQ to PSQ to BHQ at both widths, as the paper's theory says. PTQ loses accuracy at 4 bits but does not diverge, as on the paper's ResNet-18. PSQ is already close to f32, so these runs cannot tell BHQ's accuracy from it.",
} satisfies Claim;

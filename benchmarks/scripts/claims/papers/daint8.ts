import type { Claim } from '../claim.ts';
import { accuracyOf, float, gainOf, resnet20, sameResnet20 } from '../experiments/resnet.ts';
import { clearlyAbove } from '../seeds.ts';

const whole = resnet20('daint8', 'daint8');
const globalScale = resnet20('daint8-gq', 'daint8', {
  'method.perChannel': false,
  'method.clipping': false,
});

export default {
  paper: 'DAINT8',
  title: 'Distribution Adaptive INT8 Quantization for Training CNNs',
  family: 'Quantized training',
  claim:
    "Clipped scales for each channel's gradient make 8-bit training lossless, 0.53 points above one scale (Tables 2 and 4, ResNet-18 on ImageNet)",
  experiment: 'ResNet-20 on Fashion-MNIST, at 8 bits',
  baseline: 'Global quantization (GQ), one scale for the whole gradient',
  method: `${sameResnet20} GQ is \`daint8\` with \`method.perChannel=false\` and \`method.clipping=false\`.`,
  rule: "The trend holds if DAINT8's mean accuracy is at most 0.3 points under f32's, and above GQ's by more than twice the standard error.",
  arms: [float, globalScale, whole],
  judge(values) {
    const [overFloat, overGlobal] = [float, globalScale].map((arm) => gainOf(values, whole, arm));
    const holds =
      overFloat.points >= -0.3 &&
      clearlyAbove(accuracyOf(values, whole), accuracyOf(values, globalScale));
    return {
      figure: `${overGlobal.text} points from GQ, and ${overFloat.text} from f32`,
      verdict: holds ? 'the trend holds at small scale' : 'does not hold',
    };
  },
  findings:
    "DAINT8 is as accurate as f32 within the margin, and it beats GQ on both seeds, but the gain falls just short of twice its standard error. So these runs neither show the gain nor refute it. Even under GQ, rounding is a very small part of this network's gradient, which leaves little to gain. We found no fault: DAINT8 lowers that variance, and tests check its codes against a worked example, its labels on Gaussian and Laplace channels, and that unclipped gradients have no bias.",
} satisfies Claim;

import type { Claim } from '../claim.ts';
import { float, gainOf, resnet20, sameResnet20 } from '../experiments/resnet.ts';

const whole = resnet20('shiftquant', 'shiftquant');
const oneGroup = resnet20('shiftquant-one-group', 'shiftquant', { 'method.groups': 1 });

export default {
  paper: 'ShiftQuant',
  title: 'Towards Accurate and Efficient Sub-8-Bit Integer Training',
  family: 'Quantized training',
  claim:
    'Training at 4 bits with 8-bit L1 normalization loses 0.92 points on ResNets (abstract), and 0.84 for ResNet-20 on CIFAR-10 (Table 2)',
  experiment: 'ResNet-20 on Fashion-MNIST at 4 bits, with 8-bit L1 batch norms',
  baseline: 'f32 with the usual batch norms',
  method: `${sameResnet20} Under \`shiftquant\` every batch norm is the paper's quantized L1 norm. The arm with \`method.groups=1\` has one step for all channels, and shows what the groups bring.`,
  rule: "The trend holds if the mean accuracy is at most 0.92 points under f32's.",
  arms: [float, oneGroup, whole],
  judge(values) {
    const { points, text } = gainOf(values, whole, float);
    return {
      figure: `${text} points from f32, and ${gainOf(values, whole, oneGroup).text} from one group`,
      verdict: points >= -0.92 ? 'the trend holds at small scale' : 'does not hold',
    };
  },
  findings:
    "The groups help on both seeds, but the loss against f32 is four times the paper's. We looked for a fault in runs of 160 steps on one other seed. The quantized L1 norm is not the cause: with f32 products it is as accurate as the usual norm, and ShiftQuant is no better with the usual norm. At 8 bits ShiftQuant comes within a point of f32. Weights, inputs and gradients each cost 2.5 to 3.5 points when they alone have 4 bits, so no one quantizer is to blame. Our symmetric codes waste the sign bit after a ReLU, where the paper's Appendix B has a zero point; using that bit wins back about a point. The L1 norm's gradients match PyTorch's, and tests check the shifted products against a worked example. We could not test whether a run of many epochs closes the gap.",
} satisfies Claim;

import type { Claim } from '../claim.ts';
import { float, gainOf, resnet20, resnet20Method } from '../experiments/resnet.ts';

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
  method: `${resnet20Method} Under \`shiftquant\` every batch norm is the paper's quantized L1 norm. The arm with \`method.groups=1\` has one step for all channels, and shows what the groups bring.`,
  rule: "The trend holds if the mean accuracy is at most 0.92 points under f32's.",
  arms: [float, oneGroup, whole],
  judge(values) {
    const { points, text } = gainOf(values, whole, float);
    return {
      figure: `${text} points from f32, and ${gainOf(values, whole, oneGroup).text} from one group`,
      verdict: points >= -0.92 ? 'the trend holds at small scale' : 'does not hold',
    };
  },
} satisfies Claim;

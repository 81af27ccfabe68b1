import type { Claim } from '../claim.ts';
import { adamwBytes, bytesMethod, bytesOf } from '../experiments/optimizer-bytes.ts';
import {
  adamw,
  finetuning,
  finetuningMethod,
  keptGain,
  keptGainRule,
  paperForm,
} from '../experiments/optimizers.ts';

const fourBit = finetuning('adamw-4bit', { optimizer: 'adamw-4bit', set: paperForm });
const bytes = bytesOf('adamw-4bit', 'adamw-4bit', { safeguards: false });

export default {
  paper: '4-bit optimizers',
  title: 'Memory Efficient Optimizers with 4-bit States',
  family: 'Optimizers',
  claim:
    "AdamW with two 4-bit moments fine-tunes as well as with f32 ones: GPT-2 Medium's BLEU is 67.8 against 67.7 (Table 2)",
  experiment: 'distilgpt2 fine-tuned on WikiText-2, and the bytes of a GPT-2 step',
  baseline: 'f32 AdamW',
  method: `${finetuningMethod} The 4-bit arm is the paper's default, with \`safeguards\` off: blocks of 128 for the first moment, and row and column scales for the second.\n\n${bytesMethod} The other optimizers' sections use the same two experiments.`,
  rule: `The trend holds if ${keptGainRule}, and the state takes at most 1.1 bytes per parameter: the paper's 8 bits, and a tenth more for scales and small tensors.`,
  arms: [adamw, fourBit, adamwBytes, bytes],
  judge(values) {
    const gain = keptGain(values, fourBit);
    const [state] = values(bytes, 'state');
    return {
      figure: `${gain.text} of AdamW's gain, with ${state.toFixed(2)} bytes of state for each parameter`,
      verdict: gain.holds && state <= 1.1 ? 'the trend holds at small scale' : 'does not hold',
    };
  },
} satisfies Claim;

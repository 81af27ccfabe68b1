// Records every recipe at the defaults of `lowbit train`. The f32 runs are in training-accuracy.ts.
// npx tsx benchmarks/scripts/fqt-accuracy.ts --text tinyshakespeare.txt [PATTERN]
import { recordTraining, type Run } from './record-training.ts';

const run = (task: string, method: string, seed: number, set?: Run['set']): Run => ({
  task,
  method,
  optimizer: 'adamw-f32',
  seed,
  set,
});

const methods = ['ptq', 'psq', 'bhq', 'daint8', 'lbt', 'shiftquant', 'ampa', 'hq-lss'];

await recordTraining('fqt', [
  ...methods.flatMap((method) => [0, 1].map((seed) => run('cnn', method, seed))),
  run('gpt', 'shiftquant', 0, { bits: 6 }),
  run('gpt', 'hq-lss', 0),
]);

// Records each task in f32, and every optimizer beside its f32 counterpart, at the defaults of
// `lowbit train`: npx tsx benchmarks/scripts/training-accuracy.ts --text tinyshakespeare.txt [PATTERN]
import { optimizerDefaults, optimizerNames } from '@lowbit/optim';
import { recordTraining, type Run } from './record-training.ts';

const runs = (task: string, optimizer: string, seeds: number[], set?: Run['set']): Run[] =>
  seeds.map((seed) => ({ task, method: 'f32', optimizer, seed, set }));

await recordTraining('training', [
  ...optimizerNames.flatMap((optimizer) => [
    ...runs('mlp', optimizer, [0]),
    ...(optimizerDefaults(optimizer).bits === 2
      ? runs('mlp', optimizer, [0], { 'optimizer.bits': 1.5 })
      : []),
  ]),
  ...runs('cnn', 'adamw-f32', [0, 1]),
  ...['adamw-f32', 'adamw-4bit', 'flash-adamw'].flatMap((optimizer) => runs('gpt', optimizer, [0])),
]);

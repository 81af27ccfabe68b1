// The recorded runs of `lowbit train`, each optimizer beside its f32 counterpart.
import { readFileSync } from 'node:fs';
import { markdownTable } from '../src/formats/markdown-text.ts';
import type { TrainingRecord } from '../src/html/training.ts';

type Run = Omit<TrainingRecord, 'history' | 'memory'>;

function counterpartOf(optimizer: string): string {
  const rule = ['sgd', 'lion', 'adafactor'].find((name) => optimizer.includes(name)) ?? 'adamw';
  return `${rule === 'sgd' ? 'sgdm' : rule}-f32`;
}

const signed = (value: number) => `${value > 0 ? '+' : ''}${value.toFixed(2)}`;

export function trainingAccuracyTable(): string {
  const path = 'reports/recorded/accuracy/training.json';
  const { runs } = JSON.parse(readFileSync(path, 'utf8')) as { runs: Run[] };
  const rows = runs.map((run) => {
    const { task, seed, optimizer, settings, valLoss, valAccuracy = NaN } = run;
    const base = runs.find(
      (other) =>
        other.task === task && other.seed === seed && other.optimizer === counterpartOf(optimizer),
    );
    const [result, change] =
      task === 'gpt'
        ? [`${valLoss.toFixed(3)} nats`, `${signed(100 * (valLoss / (base?.valLoss ?? NaN) - 1))}%`]
        : [
            `${(100 * valAccuracy).toFixed(2)}%`,
            `${signed(100 * (valAccuracy - (base?.valAccuracy ?? NaN)))} points`,
          ];
    return [
      task,
      settings['optimizer.bits'] ? `${optimizer}, ${settings['optimizer.bits']} bits` : optimizer,
      String(seed),
      result,
      base && base !== run ? `${change} from ${base.optimizer}` : '',
      `${(100 * run.quantizedStateShare).toFixed(1)}%`,
      ((run.weightBytes + run.stateBytes) / run.parameters).toFixed(2),
    ];
  });
  return markdownTable(
    [
      'Task',
      'Optimizer',
      'Seed>',
      'Validation>',
      'Change',
      'Quantized state>',
      'Bytes a parameter, with weights>',
    ],
    rows,
  );
}

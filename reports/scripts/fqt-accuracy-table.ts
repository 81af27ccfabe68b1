// The recorded accuracy of each recipe, beside its float baseline and its paper's own claim.
import { existsSync, readFileSync } from 'node:fs';

interface Run {
  task?: string;
  method?: string;
  optimizer?: string;
  gradient?: string;
  seed: number;
  valAccuracy: number;
  valLoss: number;
}

type Claim = [method: string, bits: string, limit: number, paper: string];

/** The limits are points of accuracy. */
const cnnClaims: Claim[] = [
  ['ptq', '8', 0.7, 'ResNet-50: -0.69 points'],
  ['psq', '8', 0.7, 'ResNet-50: +0.31 points'],
  ['bhq', '8', 0.7, 'ResNet-50: +0.27 points'],
  ['daint8', '8', 0.7, 'ResNet-50: +0.09 points'],
  ['lbt', '4', 2, 'ResNet-20, CIFAR-100: -1.9 points'],
  ['shiftquant', '4', 2, 'ResNet-20, CIFAR-10: -0.84 points'],
  ['ampa', '4 to 8', 2, 'ResNet-20, CIFAR-10: -0.37 points'],
  ['hq-lss', '4', 2, 'DeiT-Small: -3.9 points'],
];

/** The limits are percent of the loss. */
const gptClaims: Claim[] = [
  ['shiftquant', '6', 5, 'WMT14: -0.41 BLEU'],
  ['hq-lss', '4', 5, 'BERT-base, GLUE: -1.9 points'],
];

const oneBitClaims = [
  ['sampled', 'ResNet-18: -5.6 points'],
  ['psq', 'ResNet-18: -12.1 points'],
];

function runsOf(area: string): Run[] {
  const path = `reports/recorded/accuracy/${area}.json`;
  return existsSync(path) ? (JSON.parse(readFileSync(path, 'utf8')) as { runs: Run[] }).runs : [];
}

/** The cells from the number of seeds to the verdict. The baseline counts the same seeds. */
function comparison(runs: Run[], baselines: Run[], byLoss: boolean, limit?: number): string[] {
  if (runs.length === 0) return ['0', 'not run', '', '', ''];
  const mean = (list: Run[]) =>
    list.reduce((sum, run) => sum + (byLoss ? run.valLoss : 100 * run.valAccuracy), 0) /
    list.length;
  const own = mean(runs);
  const float = mean(baselines.filter(({ seed }) => runs.some((run) => run.seed === seed)));
  const change = byLoss ? 100 * (own / float - 1) : own - float;
  const unit = byLoss ? '%' : ' points';
  const shown = (value: number) => (byLoss ? `loss ${value.toFixed(3)}` : `${value.toFixed(2)}%`);
  const verdict =
    limit === undefined
      ? ''
      : `${limit}${unit}: ${(byLoss ? change : -change) <= limit ? 'met' : '**missed**'}`;
  return [
    String(runs.length),
    shown(own),
    shown(float),
    `${change > 0 ? '+' : ''}${change.toFixed(2)}${unit}`,
    verdict,
  ];
}

export function fqtAccuracyTable(): string {
  const trained = [...runsOf('training'), ...runsOf('fqt')].filter(
    ({ optimizer }) => optimizer === 'adamw-f32',
  );
  const rowsOf = (task: string, claims: Claim[]) =>
    claims.map(([method, bits, limit, paper]) => {
      const [runs, baselines] = [method, 'f32'].map((name) =>
        trained.filter((run) => run.task === task && run.method === name),
      );
      return [task, method, bits, ...comparison(runs, baselines, task === 'gpt', limit), paper];
    });
  const tuned = (gradient: string) => runsOf('one-bit').filter((run) => run.gradient === gradient);
  const rows = [
    [
      'Task',
      'Method',
      'Bits',
      'Seeds',
      'Result',
      'Float',
      'Change',
      'Target',
      "The paper's change",
    ],
    new Array<string>(9).fill('---'),
    ...rowsOf('cnn', cnnClaims),
    ...oneBitClaims.map(([gradient, paper]) => [
      ...['binary cnn, fine-tuned', `one-bit, ${gradient}`, '1'],
      ...comparison(tuned(gradient), tuned('float'), false),
      paper,
    ]),
    ...rowsOf('gpt', gptClaims),
  ];
  return rows.map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

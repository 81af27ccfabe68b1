// The page of one training run.
import { formatBytes, formatDuration, formatParams, plural } from '../wording.ts';
import { markup } from './markup.ts';
import { standalonePage } from './standalone.ts';

export interface TrainingCurves {
  history: { step: number; loss?: number; valLoss?: number; valAccuracy?: number }[];
  memory: { step: number; liveBytes: number; reservedBytes: number }[];
}

export interface TrainingRecord extends TrainingCurves {
  task: string;
  method: string;
  optimizer: string;
  seed: number;
  settings: Parameters<typeof formatParams>[0];
  data: string;
  backend: string;
  variant: string;
  deviceKind: string;
  threads: number;
  steps: number;
  valLoss: number;
  valAccuracy?: number;
  testAccuracy?: number;
  floatTestAccuracy?: number;
  bits?: number;
  stepMedianNs: number;
  parameters: number;
  weightBytes: number;
  stateBytes: number;
  peakBytes: number;
  quantizedStateShare: number;
  quantizedWorkShare: number;
  bitOpsSaved?: number;
  meanWeightBits?: number;
  /** The rest are a fine-tune's. */
  model?: string;
  valLossBefore?: number;
  learnedParameters?: number;
  tokensPerSecond?: number;
  peakRssBytes?: number;
  check?: { loss: number; f32Loss: number; cosine: number; broken: boolean };
}

const percent = (share: number) => `${Number((100 * share).toFixed(1))}%`;

export function trainingHeadline({
  task,
  model,
  valAccuracy,
  valLoss,
  steps,
}: TrainingRecord): string {
  const reached =
    valAccuracy === undefined || task === 'gpt'
      ? `a validation loss of ${valLoss.toFixed(3)}`
      : `${percent(valAccuracy)} validation accuracy`;
  return `${model ?? task} reached ${reached} in ${plural(steps, 'step')}`;
}

export function trainingFacts(
  run: TrainingRecord,
): { name: string; value: string; detail: string }[] {
  const each = (bytes: number) =>
    `${(bytes / (run.learnedParameters ?? run.parameters)).toFixed(2)} bytes a parameter`;
  const kind = run.deviceKind === 'hardware' ? '' : `, ${run.deviceKind}`;
  const {
    testAccuracy,
    floatTestAccuracy,
    bits,
    valLossBefore,
    check,
    tokensPerSecond,
    peakRssBytes,
  } = run;
  const tested =
    floatTestAccuracy === undefined
      ? 'on data that training never saw the labels of'
      : `in ${bits} bits; ${percent(floatTestAccuracy)} in f32`;
  return [
    ...(testAccuracy === undefined
      ? []
      : [{ name: 'Test accuracy', value: percent(testAccuracy), detail: tested }]),
    {
      name: 'Validation loss',
      value: run.valLoss.toFixed(3),
      detail:
        valLossBefore !== undefined
          ? `from ${valLossBefore.toFixed(3)} before training`
          : run.method === 'f32' || floatTestAccuracy !== undefined
            ? 'all products in f32'
            : bits
              ? `trained by ${run.method} in ${bits} bits`
              : `${run.method} on ${percent(run.quantizedWorkShare)} of the layers’ products`,
    },
    ...(run.bitOpsSaved === undefined
      ? []
      : [
          {
            name: 'Bit ops saved',
            value: percent(run.bitOpsSaved),
            detail: `of 8-bit training’s; the weights end at ${run.meanWeightBits?.toFixed(1)} bits`,
          },
        ]),
    ...(check
      ? [
          {
            name: 'Gradient cosine',
            value: check.cosine.toFixed(3),
            detail: `${run.method} against f32, on one batch${check.broken ? ': it has broken this model' : ''}`,
          },
        ]
      : []),
    ...(tokensPerSecond
      ? [
          {
            name: 'Speed',
            value: Math.round(tokensPerSecond).toLocaleString('en'),
            detail: 'tokens a second',
          },
        ]
      : []),
    {
      name: 'Median step',
      value: run.stepMedianNs ? formatDuration(run.stepMedianNs) : 'none run',
      detail: `${run.backend} (${run.variant}${kind}), ${plural(run.threads, 'thread')}`,
    },
    {
      name: 'Weights',
      value: formatBytes(run.weightBytes),
      detail:
        plural(run.parameters, 'parameter') +
        ((run.learnedParameters ?? Infinity) < run.parameters
          ? `, of which ${run.learnedParameters?.toLocaleString('en')} learn`
          : ''),
    },
    {
      name: 'Optimizer state',
      value: formatBytes(run.stateBytes),
      detail: `${run.optimizer}, ${each(run.stateBytes)}`,
    },
    {
      name: 'Peak memory',
      value: formatBytes(peakRssBytes ?? run.peakBytes),
      detail: peakRssBytes
        ? `of the process; ${formatBytes(run.peakBytes)} in tensors`
        : 'with activations and gradients',
    },
  ];
}

/** One self-contained page. `script` is the text of dist/assets/training-page.js. */
export function renderTrainingPage(run: TrainingRecord, script: string): string {
  const title = trainingHeadline(run);
  const cards = trainingFacts(run).map(
    ({ name, value, detail }) =>
      markup`<div class="card answer"><p class="eyebrow">${name}</p><h3>${value}</h3><p class="note">${detail}</p></div>`,
  );
  const settings = Object.fromEntries(
    Object.entries(run.settings).filter(([, value]) => value !== ''),
  );
  const body = markup`<header><nav><b class="brand">lowbit</b></nav><h1>${title}</h1><p>${run.data}</p></header>
<main><div class="answers facts">${cards}</div>
<section id="charts" class="answers curves"><noscript><p class="note">The charts need JavaScript.</p></noscript></section></main>
<footer class="note">${formatParams({ seed: run.seed, ...settings })}</footer>`;
  const start = run.valLossBefore === undefined ? [] : [{ step: 0, valLoss: run.valLossBefore }];
  const curves: TrainingCurves = { history: [...start, ...run.history], memory: run.memory };
  return standalonePage(
    `lowbit ${run.model ? 'finetune' : 'train'}: ${title}`,
    body,
    JSON.stringify(curves).replaceAll('<', '\\u003c'),
    script,
  );
}

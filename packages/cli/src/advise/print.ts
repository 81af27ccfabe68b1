// The table of `lowbit advise`, what its figures rest on, and the answer.
import { gpuBackends } from '@lowbit/benchmarks/machine';
import { formatLimit } from '@lowbit/reports/error-budget';
import { formatBytes, formatError, oneLine, plural } from '@lowbit/reports/wording';
import type { Advice } from '@lowbit/tasks/advise/advise';
import type { Basis, Candidate } from '@lowbit/tasks/advise/candidate';
import { type Column, paint, tableLines } from '../terminal.ts';

export interface Answer extends Advice {
  model: string;
  maxError: number;
  memoryBytes?: number;
  budgetSeconds: number;
  /** For a POSIX shell. */
  command: string | null;
}

const learned = ({ lora }: Candidate) => (lora ? `LoRA ${lora}` : 'all');

const savings = ({ recompute, microbatches }: Candidate) =>
  [recompute && 'recompute', microbatches > 1 && `${microbatches} microbatches`]
    .filter(Boolean)
    .join(', ');

export function labelOf(candidate: Candidate): string {
  const { backend, method, optimizer, lora, weights } = candidate;
  const adapter = lora ? `LoRA ${lora} on ${weights} weights` : '';
  return [backend, method, optimizer, adapter, savings(candidate)].filter(Boolean).join(', ');
}

const marked = (text: string, basis: Basis) => (text && basis === 'predicted' ? `~${text}` : text);
const rate = (value: number | null) =>
  value ? Number(value.toPrecision(3)).toLocaleString('en') : '';
const speedOf = ({ tokensPerSecond, basis }: Candidate) =>
  marked(rate(tokensPerSecond), basis.speed);
const memoryOf = ({ peakRssBytes, basis }: Candidate) =>
  marked(formatBytes(peakRssBytes ?? undefined), basis.memory);
const errorOf = ({ error, basis, failure }: Candidate) =>
  failure ? '' : marked(formatError(error), basis.error);

function verdictOf(candidate: Candidate, { best, bestLora }: Advice): string {
  if (candidate === best) return paint('green', 'best');
  if (candidate === bestLora) return 'best LoRA';
  const { failure, pastBudget, pastMemory } = candidate;
  const faults = [failure && 'failed', pastBudget && 'past budget', pastMemory && 'past memory'];
  return paint(failure ? 'red' : 'yellow', faults.filter(Boolean).join(', '));
}

const columnsOf = (advice: Advice): Column<Candidate>[] => [
  { title: 'Learns', cell: learned },
  { title: 'Backend', cell: ({ backend }) => oneLine(backend) },
  { title: 'Method', cell: ({ method }) => method },
  { title: 'Optimizer', cell: ({ optimizer }) => optimizer },
  { title: 'Weights', cell: ({ lora, weights }) => (lora ? weights : '') },
  { title: 'With', cell: savings },
  { title: 'Tokens/s', align: 'right', cell: speedOf },
  { title: 'Memory', align: 'right', cell: memoryOf },
  {
    title: 'On the GPU',
    align: 'right',
    cell: ({ backend, estimatedBytes }) =>
      gpuBackends.includes(backend) ? marked(formatBytes(estimatedBytes), 'predicted') : '',
  },
  { title: 'Error', align: 'right', cell: errorOf },
  {
    title: 'Loss',
    align: 'right',
    cell: ({ lossChange }) =>
      lossChange ? `${lossChange > 0 ? '+' : ''}${lossChange.toFixed(3)}` : '',
  },
  { title: '', cell: (candidate) => verdictOf(candidate, advice) },
];

/** What the figures rest on. */
export function notesOf({ candidates, hasWeights, budgetSeconds }: Answer): string[] {
  const tried = candidates.filter(({ failure }) => !failure);
  const predicted = tried.filter(({ basis }) => basis.speed === 'predicted');
  const reason =
    hasWeights === false
      ? 'The model has no safetensors weights here, only a config; finetune will need them.'
      : predicted.length === tried.length
        ? `The model is too large to try whole in this memory and ${budgetSeconds} s (--budget).`
        : `Those rows were past the memory or the ${budgetSeconds} s of --budget. The others are measured on the whole model.`;
  return [
    predicted.length > 0 &&
      `~ is predicted: speed from one block with random weights, and memory from a trace of the step. ${reason}`,
    predicted.length === 0 &&
      tried.length > 0 &&
      'Speed and memory are measured on the whole model.',
    tried.some(({ basis }) => basis.error === 'predicted') &&
      'A predicted error is that of the one random block. Expect a trained model to have several times as much.',
    ...candidates.map((each) => each.failure && `Failed: ${labelOf(each)}: ${each.failure}`),
  ].filter((line) => typeof line === 'string');
}

const figuresOf = (candidate: Candidate) =>
  `${speedOf(candidate)} tokens/s in ${memoryOf(candidate)}, with an error of ${errorOf(candidate)}`;

function answerLines({ best, bestLora, candidates, command }: Answer): string[] {
  if (!best || !command) return [];
  const why = !best.lora
    ? 'The fastest way to fine-tune all weights'
    : candidates.some(({ lora }) => !lora)
      ? 'No way to fine-tune all weights is within the limits. The fastest LoRA'
      : 'The fastest LoRA';
  const other =
    bestLora && bestLora !== best
      ? [
          `A LoRA can learn less, so it is chosen only if nothing else fits, or with --lora ${bestLora.lora}. The best gives ${figuresOf(bestLora)}.`,
        ]
      : [];
  return ['', ...other, `${why} gives ${figuresOf(best)}:`, '', paint('bold', command)];
}

export function printAdvice(answer: Answer): void {
  const { model, parameters, blocks, batch, data, maxError, memoryBytes, candidates } = answer;
  const limit = memoryBytes ? ` The memory allowed is ${formatBytes(memoryBytes)}.` : '';
  const lines = [
    oneLine(`${model}: ${plural(parameters, 'parameter')} in ${plural(blocks, 'block')}.`),
    oneLine(`Batches of ${batch}, from ${data}.`),
    '',
    ...tableLines(columnsOf(answer), candidates),
    '',
    `Error is the gradient's distance from f32's on one batch, and its budget is ${formatLimit(maxError)}.${limit}`,
    ...(candidates.some(({ lossChange }) => lossChange)
      ? ["Loss is that batch's loss less f32's, in nats."]
      : []),
    ...notesOf(answer).map(oneLine),
    ...answerLines(answer),
  ];
  console.log(lines.join('\n'));
}

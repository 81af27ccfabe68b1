// The figures that benchmarks/scripts/advice-accuracy.ts records.
import { readFileSync } from 'node:fs';
import { escapeMarkdown, markdownTable } from '../src/formats/markdown-text.ts';
import { formatBytes } from '../src/wording.ts';

interface Figures {
  args: string[];
  tokensPerSecond: number;
  peakRssBytes: number;
}

interface Advice {
  candidates: (Figures & { lora: number; method: string })[];
  seconds: number;
  budgetSeconds: number;
}

interface Comparison {
  advice: Advice;
  prediction: Advice;
  runs: (Figures & { steps: number })[];
}

const tolerances = { tokensPerSecond: 0.15, peakRssBytes: 0.1 };

function matching({ candidates }: Advice, { args }: Figures) {
  const found = candidates.find((each) => each.args.join(' ') === args.join(' '));
  if (!found) throw new Error(`no advice is recorded for ${args.join(' ')}`);
  return found;
}

function offBy(key: keyof typeof tolerances, given: Figures, run: Figures): string {
  const change = given[key] / run[key] - 1;
  const verdict = Math.abs(change) <= tolerances[key] ? '' : 'MISSED: ';
  return `${verdict}${Math.abs(100 * change).toFixed(1)}% ${change < 0 ? 'low' : 'high'}`;
}

export function adviceTable(): string {
  const { machine, models } = JSON.parse(readFileSync('reports/recorded/advice.json', 'utf8')) as {
    machine: { cpu: string; cores: number };
    models: Record<string, Comparison>;
  };
  const entries = Object.entries(models).map(
    ([name, comparison]) => [name.replace(/.*\//, ''), comparison] as const,
  );
  const rows = entries.flatMap(([name, { advice, prediction, runs }]) =>
    runs.map((run) => {
      const [measured, predicted] = [matching(advice, run), matching(prediction, run)];
      const both = (key: keyof typeof tolerances) => [
        offBy(key, measured, run),
        offBy(key, predicted, run),
      ];
      return [
        name,
        `${measured.lora ? 'LoRA' : 'All weights'}, ${measured.method}, ${run.steps} steps`,
        run.tokensPerSecond.toFixed(0),
        ...both('tokensPerSecond'),
        formatBytes(run.peakRssBytes),
        ...both('peakRssBytes'),
      ];
    }),
  );
  const times = entries.map(
    ([name, { advice }]) =>
      `${advice.seconds.toFixed(0)} s for ${escapeMarkdown(name)} (\`--budget ${advice.budgetSeconds}\`)`,
  );
  const advised = ['Measured>', 'Predicted>'];
  return [
    markdownTable(['Model', 'Real run', 'Tokens/s>', ...advised, 'Memory>', ...advised], rows),
    `On ${machine.cores} cores of an ${escapeMarkdown(machine.cpu.replace(/ @.*/, ''))}, the advice took ${times.join(', ')}.`,
  ].join('\n\n');
}

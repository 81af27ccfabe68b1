// Shows a finished run of `lowbit train` or `lowbit finetune`.
import { writeFileAtomic } from '@lowbit/io/files';
import { readPageScript } from '@lowbit/reports/files';
import {
  renderTrainingPage,
  trainingFacts,
  trainingHeadline,
  type TrainingRecord,
} from '@lowbit/reports/html/training';
import { paint, printJson } from './terminal.ts';

export function printRun(run: TrainingRecord, json = false): void {
  if (json) return printJson(run);
  const facts = trainingFacts(run).map(
    ({ name, value, detail }) =>
      `  ${name.padEnd(16)}${value.padStart(9)}  ${paint('dim', detail)}`,
  );
  console.log([paint('bold', trainingHeadline(run)), ...facts].join('\n'));
}

export async function writeRunPage(path: string, run: TrainingRecord): Promise<void> {
  await writeFileAtomic(path, renderTrainingPage(run, await readPageScript('training')));
}

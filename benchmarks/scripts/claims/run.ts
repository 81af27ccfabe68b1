// Runs the experiments behind docs/claims.md: npm run claims -- --help
import { LowbitError } from '@lowbit/core';
import { Command, InvalidArgumentError } from 'commander';
import { join } from 'node:path';
import picomatch from 'picomatch';
import { loadClaims } from './claim.ts';
import { idOf } from './experiment.ts';
import { recordedFolder, Records } from './records.ts';
import { runArm } from './run-arm.ts';
import { armsTables } from './tables.ts';

function wholeNumber(text: string): number {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError('It must be a whole number.');
  return Number(text);
}

const claims = await loadClaims();
const program = new Command('npm run claims --')
  .description("Reruns papers' experiments. Run it again to go on after an interruption.")
  .argument(
    '[names...]',
    `papers (${[...claims.keys()].join(', ')}), or arms such as 'resnet/psq*'`,
  )
  .option('--data <folder>', 'holds a folder for each data set')
  .option('--out <folder>', 'for finished runs and checkpoints', 'lowbit-results/claims')
  .option(
    '--record',
    'keep finished runs with the published ones, and run only those missing there',
  )
  .option('--seed <number>', 'run this one of the seeds alone', wholeNumber)
  .option('--backend <name>', 'where to run', 'auto')
  .option('--threads <count>', 'CPU threads', wholeNumber)
  .option('--list', 'name the runs that are missing, and run none')
  .parse();
const options = program.opts<{
  data?: string;
  out: string;
  record?: true;
  seed?: number;
  backend: string;
  threads?: number;
  list?: true;
}>();

const everyArm = [...claims.values()].flatMap(({ arms }) => arms);
const arms = new Set(
  (program.args.length > 0 ? program.args : [...claims.keys()]).flatMap((name) => {
    const named =
      claims.get(name)?.arms ?? everyArm.filter((arm) => picomatch.isMatch(idOf(arm), name));
    return named.length > 0
      ? named
      : program.error(`No paper or arm is called ${name}; see --help.`);
  }),
);
const runs = [...arms].flatMap((arm) =>
  arm.seeds.filter((seed) => seed === (options.seed ?? seed)).map((seed) => ({ arm, seed })),
);
if (runs.length === 0) program.error(`None of these arms has the seed ${options.seed}.`);

const records = new Records(options.record ? recordedFolder : options.out);
const testData = process.env.LOWBIT_TEST_DATA;
const data = [options.data ?? (testData ? join(testData, 'data') : 'data'), '/usr/share/datasets'];
const runOptions = { ...options, data, work: join(options.out, 'work'), log: console.error };
try {
  for (const { arm, seed } of runs) {
    if (records.find(arm, seed)) continue;
    if (options.list) console.log(`${idOf(arm)} --seed ${seed}`);
    else await runArm(arm, seed, records, runOptions);
  }
} catch (error) {
  if (error instanceof LowbitError) program.error(error.message, { exitCode: 2 });
  throw error;
}

if (!options.list) {
  console.log(armsTables([...arms], records));
  for (const claim of claims.values()) {
    if (!claim.arms.every((arm) => arms.has(arm) && records.isComplete(arm))) continue;
    const { figure, verdict } = claim.judge(records.values);
    console.log(`\n${claim.paper}: ${verdict}. ${figure}`);
  }
}

// Greedy decoding of a real model beside node-llama-cpp and transformers.js, in turns. It records
// the result for the docs. docs/performance.md says how to prepare FILES, and the packages in it.
// Usage, in the repository's root: npx tsx benchmarks/scripts/decoding/compare.ts FILES
import { type Device, storedBytes } from '@lowbit/core';
import { blockInt8 } from '@lowbit/fqt';
import { writeFileAtomic } from '@lowbit/io/files';
import { loadModel, loadTokenizer } from '@lowbit/models';
import type { LanguageModel } from '@lowbit/models/shared';
import { attachKvCache, quantizeLayers, type WeightType } from '@lowbit/nn';
import { openDevice } from '@lowbit/select';
import { generate } from '@lowbit/tasks/generate/generate';
import { resolve } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { mean, median } from 'simple-statistics';
import { describeBuild, describeMachine } from '../../src/machine.ts';
import { resolveParams } from '../../src/params.ts';
import { generateInputs } from '../../src/tensors.ts';
import { wallTimeNs } from '../../src/workers/routes.ts';
import { peakWorkloads } from '../../src/workloads/peaks.ts';
import { type Decoder, llamaCpp, softmax, transformersJs } from './peers.ts';

const name = 'HuggingFaceTB/SmolLM2-135M-Instruct';
const text = 'The history of the printing press begins in the fifteenth century, when';
const [threads, tokens, forcedTokens, turns] = [2, 64, 32, 9];
const [files, recordPath] = [process.argv[2], 'reports/recorded/decoding.json'].map((path) =>
  resolve(path),
);

const device = await openDevice('native', { threads });
const tokenizer = await loadTokenizer(name);
const prompt = tokenizer.encode(text, { special: false });

async function ours(weights: WeightType, integer = false) {
  const model = (await loadModel(device, name, { weights })) as LanguageModel;
  if (integer) quantizeLayers(model, blockInt8());
  const run = (count: number) =>
    generate(model, tokenizer, text, { tokens: count, temperature: 0, raw: true });
  const logitsAfter = (ids: number[]) =>
    device.scope(() => ({
      logits: model.predictNext(device.tensor(ids, [1, ids.length], 'i32')).read(),
    })).logits;
  return {
    name: `lowbit, ${weights} weights${integer ? ' and products' : ''}`,
    weightBytes: storedBytes([...model.parameters().values()]),
    run,
    tokensPerSecond: async (_: number[], count: number) => (await run(count)).tokensPerSecond,
    async probabilities(ids: number[], forced: number[]) {
      const cache = attachKvCache(model, { capacity: ids.length + forced.length });
      const all = await Promise.all([ids, ...forced.map((id) => [id])].map(logitsAfter));
      cache.dispose();
      return all.slice(1).map(softmax);
    },
  };
}

/** As the harness measures it for a roofline. */
async function bandwidthMeter(on: Device) {
  const workload = peakWorkloads.bandwidth;
  const params = resolveParams(workload.params, {});
  const problem = { params, inputs: generateInputs(workload, params), generated: true, seed: 0 };
  const prepared = await workload.prepare(on, problem);
  const run = () => (on.scope(() => void prepared.run()), on.finish());
  return async () => {
    const times = [await wallTimeNs(run), await wallTimeNs(run), await wallTimeNs(run)];
    return (1e9 * workload.cost(params).bytesMoved) / Math.min(...times);
  };
}

const exact = await ours('f32');
const forced = (await exact.run(forcedTokens)).ids;
const truth = await exact.probabilities(prompt, forced);
const decoders: (Decoder & { weightBytes?: number })[] = [
  exact,
  await ours('int8'),
  await ours('int8', true),
];
const build = describeBuild();
process.chdir(files);
decoders.push(await llamaCpp(files, threads), await transformersJs(files, threads));

const bandwidth = await bandwidthMeter(device);
const rates = decoders.map((): number[] => []);
const bandwidths: number[] = [];
for (let turn = -1; turn < turns; turn++) {
  for (const [index, decoder] of decoders.entries()) {
    // The threads of the one before stop spinning.
    await setTimeout(200);
    const rate = await decoder.tokensPerSecond(prompt, tokens);
    if (turn >= 0) rates[index].push(rate);
  }
  await setTimeout(200);
  bandwidths.push(await bandwidth());
}

const rows = [];
for (const [index, decoder] of decoders.entries()) {
  // The total variation distance from f32's probabilities.
  const distances = (await decoder.probabilities(prompt, forced)).map((own, step) =>
    truth[step].reduce((sum, share, id) => sum + Math.abs(share - (own[id] ?? 0)) / 2, 0),
  );
  const { weightBytes } = decoder;
  rows.push({
    name: decoder.name,
    weightBytes,
    tokensPerSecond: median(rates[index]),
    error: mean(distances),
  });
}
const bytesPerSecond = Math.max(...bandwidths);
console.table(rows);
console.log(`Bandwidth: ${(bytesPerSecond / 1e9).toFixed(1)} GB/s`);
const record = { machine: describeMachine(), ...build, model: name, threads, bytesPerSecond, rows };
await writeFileAtomic(recordPath, `${JSON.stringify(record, null, 2)}\n`);
await device.close();

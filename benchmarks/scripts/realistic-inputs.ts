// Records how realistic inputs compare with real ones, and each method's errors beside its damage to
// whole pretrained models. It takes about three minutes on one core.
// npx tsx benchmarks/scripts/realistic-inputs.ts tinyshakespeare.txt
import { attentionMethods } from '@lowbit/attention';
import type { Device } from '@lowbit/core';
import { recipeTable } from '@lowbit/fqt';
import { readText, writeFileAtomic } from '@lowbit/io/files';
import { type LanguageModel, loadModel, loadTokenizer } from '@lowbit/models';
import { quantizeLayers, setAttentionMethod } from '@lowbit/nn';
import { openDevice } from '@lowbit/select';
import { encodeLong } from '@lowbit/tasks/data/sequences';
import { compare, probe } from '@lowbit/tasks/finetune/check';
import { builtinCatalog } from '../src/config.ts';
import { type Params, resolveParams } from '../src/params.ts';
import { findWorkload } from '../src/plan.ts';
import { blockLayers, captureLayers } from '../src/user/model-layers.ts';
import { deviceTarget } from '../src/workers/routes.ts';
import { WorkerServer } from '../src/workers/server.ts';
import { realisticHeads, realisticLayer } from '../src/workloads/realistic.ts';
import { statisticsOf } from './tensor-statistics.ts';

const models = { 'SmolLM2-135M': 'HuggingFaceTB/SmolLM2-135M', 'GPT-2': 'openai-community/gpt2' };
const tokens = 256;
const { workloads } = builtinCatalog;

/** Every recipe at its own width, and at 8 bits too where that is a choice and it is not binary. */
const recipes = Object.entries(recipeTable).flatMap(([method, entry]) => {
  const { create, bits, binary } = { ...entry, ...entry.steady };
  const widths = bits === undefined || bits === 8 || binary ? [bits] : [bits, 8];
  return widths.map((bits) => ({ method, bits, recipe: () => create({ bits }) }));
});

/** As `bench` gives them, with the Gaussian inputs at the sizes of the realistic ones. */
function errorsOf(device: Device) {
  const server = new WorkerServer({ open: () => Promise.resolve(deviceTarget(device)), workloads });
  return async (name: string, given: Params) => {
    const { params: specs, realistic } = findWorkload(workloads, name);
    const own = resolveParams(specs, given);
    const row = await server.prepare({
      workload: name,
      params: { ...own, ...realistic?.params(own) },
    });
    if (row.status !== 'ok') throw new Error(`${name}: ${row.reason}`);
    return { gaussian: row.error.relativeL1, realistic: row.realisticError?.relativeL1 };
  };
}

async function logProbabilities(model: LanguageModel, ids: Int32Array): Promise<Float64Array[]> {
  const { device, vocabulary } = model;
  const tensor = device.scope(() => model.predict(device.tensor(ids, [1, ids.length], 'i32')));
  const logits = await tensor.read().finally(() => tensor.dispose());
  return Array.from({ length: ids.length - 1 }, (_, token) => {
    const row = new Float64Array(logits.subarray(token * vocabulary, (token + 1) * vocabulary));
    let [most, total] = [-Infinity, 0];
    for (let i = 0; i < vocabulary; i++) most = Math.max(most, row[i]);
    for (let i = 0; i < vocabulary; i++) total += Math.exp(row[i] - most);
    const shift = most + Math.log(total);
    for (let i = 0; i < vocabulary; i++) row[i] -= shift;
    return row;
  });
}

/** The Sage kernels have no backward pass, so the KL divergence of the predictions stands for the gradient. */
async function attentionDamage(model: LanguageModel, ids: Int32Array) {
  const exact = await logProbabilities(model, ids);
  const damage = [];
  for (const method of attentionMethods) {
    const rows = await logProbabilities(setAttentionMethod(model, method), ids);
    let [loss, divergence] = [0, 0];
    for (const [token, row] of rows.entries()) {
      const truth = exact[token];
      loss -= row[ids[token + 1]];
      for (let i = 0; i < row.length; i++) divergence += Math.exp(truth[i]) * (truth[i] - row[i]);
    }
    damage.push({ loss: loss / rows.length, divergence: divergence / rows.length });
  }
  setAttentionMethod(model, 'f32');
  return damage;
}

async function recipeDamage(model: LanguageModel, ids: Int32Array) {
  const exact = await probe(model, [{ ids }]);
  const damage = [];
  for (const { method, bits, recipe } of recipes) {
    const { loss, cosine } = compare(
      exact,
      await probe(quantizeLayers(model, recipe()), [{ ids }]),
    );
    console.log(`${method} ${bits ?? ''}: loss ${loss.toFixed(3)}, cosine ${cosine.toFixed(3)}`);
    damage.push({ loss, cosine });
  }
  return damage;
}

const path = process.argv.at(2);
if (!path) throw new Error('name a text file, such as Tiny Shakespeare');
const text = await readText(path);
const device = await openDevice('native', { threads: 1 });
const [matrix, heads] = [
  [tokens, tokens],
  [1, 2, tokens, 64],
];
const statistics: Record<string, object> = {};
const errorOf = errorsOf(device);
const record = { tokens, statistics, recipes: [] as Method[], attention: [] as Method[] };
interface Method {
  method: string;
  bits?: number;
  models: Record<string, object>;
}
for (const { method, bits } of recipes) {
  const errors = await errorOf(`fqt/${method}`, bits === undefined ? {} : { bits });
  record.recipes.push({ method, bits, ...errors, models: {} });
}
for (const method of attentionMethods) {
  const errors = await errorOf(`attention/${method}`, { causal: true });
  record.attention.push({ method, ...errors, models: {} });
}
for (const [name, source] of Object.entries(models)) {
  const model = (await loadModel(device, source)) as LanguageModel;
  const ids = encodeLong(await loadTokenizer(source), text, tokens);
  const layers = await captureLayers(model, [ids], [...blockLayers(model).keys()]);
  statistics[name] = statisticsOf(layers.splice(0).map(({ tensors }) => tensors));
  (await attentionDamage(model, ids)).forEach(
    (each, i) => (record.attention[i].models[name] = each),
  );
  (await recipeDamage(model, ids)).forEach((each, i) => (record.recipes[i].models[name] = each));
  model.dispose();
  device.trim();
}
statistics.Generated = statisticsOf([
  realisticLayer({ x: matrix, w: matrix, dy: matrix }),
  realisticHeads({ q: heads, k: heads, v: heads, dout: heads }),
]);
await device.close();
await writeFileAtomic(
  'reports/recorded/accuracy/realistic-inputs.json',
  `${JSON.stringify(record, null, 2)}\n`,
);

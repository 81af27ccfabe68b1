// Writes folders that transformers and PEFT open.
import {
  badInput,
  cast,
  checkChoice,
  checkOptions,
  type FloatType,
  floatTypes,
  permute,
} from '@lowbit/core';
import { checkArity, checkKind } from '@lowbit/fqt/options';
import { pathOf } from '@lowbit/io/arguments';
import { writeFileAtomic } from '@lowbit/io/files';
import { type TensorSource, writeSafetensors } from '@lowbit/io/tensor-file';
import { Linear, type Lora, type Parameter } from '@lowbit/nn';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { checkpointName, isTransposed } from './checkpoint.ts';
import { formatJson, type Json } from './config.ts';
import { fileNames } from './files.ts';
import { type Model, PretrainedModel } from './model.ts';
import { describeAdapter, peftName } from './peft.ts';
import { tokenizerFiles } from './tokenizer.ts';

const torchTypes: Record<FloatType, string> = { f32: 'float32', bf16: 'bfloat16', f16: 'float16' };

/** A parameter that is converted only when the writer gets to it, with `lora` added in. */
function tensorOf(
  model: Model,
  [name, parameter]: readonly [string, Parameter],
  dtype: FloatType,
  lora?: Lora,
): TensorSource {
  const turned = isTransposed(model, name);
  return {
    dtype,
    shape: turned ? parameter.shape.toReversed() : parameter.shape,
    bytes() {
      // The read has started by the end of the scope.
      const { bytes } = model.device.scope(() => {
        const own = parameter.stored.masterValues();
        const merged = lora?.addedTo(own) ?? own;
        const values = turned ? permute(merged, [1, 0]) : merged;
        return { bytes: (dtype === 'f32' ? values : cast(values, dtype)).readBytes() };
      });
      return bytes;
    },
  };
}

function checkedFolder(subject: string, model: Model, given: string | URL, rival: string): string {
  checkKind('the model', model, model instanceof PretrainedModel, 'a result of loadModel');
  const folder = pathOf(subject, given);
  if (existsSync(join(folder, rival)))
    throw badInput(`${folder} has a ${rival}, and a model and an adapter cannot share a folder`);
  return folder;
}

/** The config comes last, so a new folder is not taken for a model until it is whole. */
async function writeFolder(
  folder: string,
  { origin }: Model,
  copied: readonly string[],
  [weights, tensors, metadata]: [string, Record<string, TensorSource>, Record<string, string>],
  [config, json]: [string, Json],
): Promise<void> {
  const texts = new Map<string, string | undefined>();
  for (const file of copied) texts.set(file, await origin?.text(file));
  texts.set(config, `${formatJson(json)}\n`);
  await writeSafetensors(join(folder, weights), tensors, metadata);
  for (const [file, text] of texts)
    if (text !== undefined) await writeFileAtomic(join(folder, file), text);
}

/**
 * Writes the weights one at a time, with any adapters added in, and the config and the tokenizer that
 * the model came with. Do not train until it has ended.
 */
export async function saveModel(
  model: Model,
  folder: string | URL,
  options: { dtype?: FloatType } = {},
): Promise<void> {
  checkArity('saveModel', arguments.length, 3);
  const path = checkedFolder('saveModel', model, folder, fileNames.adapterConfig);
  checkOptions('saveModel', options, ['dtype']);
  const { dtype = 'f32' } = options;
  checkChoice('dtype', dtype, floatTypes);
  const modules = model.modules();
  const parameters = [...model.parameters()].filter(([name]) => !name.includes('.lora.'));
  // An adapter on a tied head gives it weights of its own.
  const untied = model.kind === 'language-model' && model.lm_head.lora !== undefined;
  if (untied) parameters.push(['lm_head.weight', model.lm_head.weight]);
  const tensors = parameters.map(([name, parameter]) => {
    const layer = modules.get(name.replace(/\.weight$/, ''));
    const lora = layer instanceof Linear ? layer.lora : undefined;
    return [checkpointName(model, name), tensorOf(model, [name, parameter], dtype, lora)];
  });
  const config = {
    ...model.config,
    ...(untied && { tie_word_embeddings: false }),
    architectures: [model.layout.className],
    // transformers 4 reads the first, and 5 the second.
    torch_dtype: torchTypes[dtype],
    dtype: torchTypes[dtype],
  };
  await writeFolder(
    path,
    model,
    [fileNames.generation, ...tokenizerFiles],
    [fileNames.weights, Object.fromEntries(tensors), { format: 'pt' }],
    [fileNames.config, config],
  );
}

/** Writes the adapters, any whole layers that learn, and the tokenizer. It names the base model. */
export async function saveAdapter(model: Model, folder: string | URL): Promise<void> {
  checkArity('saveAdapter', arguments.length, 2);
  const path = checkedFolder('saveAdapter', model, folder, fileNames.config);
  const { config, metadata, parameters } = describeAdapter(model);
  const tensors = parameters.map((each) => [
    peftName(model, each[0]),
    tensorOf(model, each, 'f32'),
  ]);
  await writeFolder(
    path,
    model,
    tokenizerFiles,
    [fileNames.adapterWeights, Object.fromEntries(tensors), metadata],
    [fileNames.adapterConfig, config],
  );
}

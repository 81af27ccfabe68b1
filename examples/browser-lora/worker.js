// Loads a model, fine-tunes a LoRA on a text, and continues a prompt before and after.
import { openDevice } from 'lowbit';
import { generate, loadModel, loadTokenizer } from 'lowbit/models';
import { addLora, Initializer, quantizeLayers, Trainer } from 'lowbit/nn';
import { cosineSchedule } from 'lowbit/optim';

const report = (status, share) => postMessage({ status, share });

async function run({ model: source, text, prompt, ...numbers }) {
  const [steps, lr] = [Number(numbers.steps), Number(numbers.lr)];
  const onProgress = ({ file, done, total }) => report(`Loading ${file}`, total ? done / total : 0);
  const device = await openDevice('auto');
  const tokenizer = await loadTokenizer(source, { onProgress });
  const model = await loadModel(device, source, { weights: 'int8', onProgress });
  const ids = tokenizer.encode(text, { special: false });
  if (ids.length < 2) throw new Error('the text is too short');

  const continuePrompt = (output) =>
    generate(model, tokenizer, prompt, {
      raw: true,
      tokens: 24,
      temperature: 0,
      onText: (piece) => postMessage({ output, text: piece }),
    });
  await continuePrompt('before');

  addLora(new Initializer(device), model, { rank: 8, layers: model.projections });
  quantizeLayers(model, 'int8');
  model.train().recompute = true;
  const trainer = new Trainer(model, 'adamw-f32', { lr, schedule: cosineSchedule({ steps }) });
  const length = Math.min(ids.length - 1, model.context, 128);
  const window = (start) => device.tensor(ids.slice(start, start + length), [1, length], 'i32');
  let loss;
  for (let step = 1; step <= steps; step++) {
    const start = Math.floor(Math.random() * (ids.length - length));
    // Each label is the token that follows. A step frees the tensors that are made inside it.
    await trainer.step(() => model.loss(window(start), window(start + 1)));
    loss = (await trainer.takeLoss()).toFixed(3);
    report(`Step ${step} of ${steps}: loss ${loss}`, step / steps);
  }

  // Decoding is fastest on the stored weights as they are.
  quantizeLayers(model, 'f32');
  await continuePrompt('after');
  await device.close();
  return `Done on ${device.info.backend}, at a loss of ${loss}`;
}

onmessage = async ({ data }) =>
  postMessage({ end: await run(data).catch((error) => `Failed: ${error.message}`) });

import { openDevice } from 'lowbit';
import { generate, loadModel, loadTokenizer } from 'lowbit/models';

globalThis.answer = async (source, options) => {
  const device = await openDevice('wasm', { threads: 1 });
  try {
    const model = await loadModel(device, source, options);
    const tokenizer = await loadTokenizer(source, options);
    return (await generate(model, tokenizer, 'Hi', { tokens: 8, temperature: 0 })).ids;
  } finally {
    await device.close();
  }
};

import { badInput, randomBits, randomKey } from '@lowbit/core';
import { param } from '@lowbit/core/params';
import { readText } from '@lowbit/io/files';
import { attentionChoices, crossEntropy, Gpt } from '@lowbit/nn';
import { ClassifierMetrics } from './metrics.ts';
import { defineTask } from './task.ts';

const maxVocabulary = 2 ** 14;
/** Of a longer validation text, evenly spread windows of this many characters in all are scored. */
const maxValidationTokens = 2 ** 17;

/** Each character's number, in the order of first appearance. */
function tokenize(text: string, path: string) {
  const numbers = new Map<number, number>();
  const tokens = new Uint16Array(text.length);
  let count = 0;
  for (let i = 0; i < text.length; i++) {
    const point = text.codePointAt(i) as number;
    if (point > 0xffff) i++;
    let token = numbers.get(point);
    if (token === undefined) numbers.set(point, (token = numbers.size));
    tokens[count++] = token;
  }
  if (numbers.has(0)) throw badInput(`${path}: not a text file: it has NUL characters`);
  if (numbers.size > maxVocabulary) {
    throw badInput(
      `${path}: ${numbers.size} different characters are past the limit of ${maxVocabulary}`,
    );
  }
  return { tokens: tokens.subarray(0, count), vocabulary: numbers.size };
}

export const gptTask = defineTask({
  summary: 'a transformer that predicts the next character of a text file',
  defaults: { steps: 1500, lr: 5e-3, weightDecay: 0.1 },
  settings: {
    width: param.integer(96, 1, 4096),
    depth: param.integer(1, 1, 64),
    headWidth: param.integer(16, 1, 4096),
    context: param.integer(16, 1, 4096),
    batch: param.integer(32, 1, 2 ** 16),
    dropout: param.real(0, { below: 1 }),
    /** What a method other than f32 takes besides the linear layers. */
    attention: param.choice(...attentionChoices),
    embeddings: param.flag(false),
  },
  async prepare({ path, init, settings }) {
    const { context, batch, width, headWidth } = settings;
    if (width % headWidth !== 0)
      throw badInput(`width must be a multiple of headWidth, ${headWidth}, not ${width}`);
    const { tokens, vocabulary } = tokenize(await readText(path), path);
    if (tokens.length < 2 * (context + 1)) {
      throw badInput(
        `${path}: a context of ${context} needs ${2 * (context + 1)} characters, but it has ${tokens.length}`,
      );
    }
    const held = Math.max(context + 1, Math.floor(tokens.length / 10));
    const split = tokens.length - held;
    const model = new Gpt(init, { ...settings, vocabulary, heads: width / headWidth });
    const source = init.source();

    const windows = (starts: number[], offset: number) =>
      new Int32Array(starts.length * context).map(
        (_, index) => tokens[starts[Math.floor(index / context)] + (index % context) + offset],
      );
    const upload = (values: Int32Array) => init.device.tensor(values, [batch, context], 'i32');

    return {
      model,
      description: `${split} training and ${held} validation characters of ${vocabulary} kinds`,
      data: [tokens],
      loss(step) {
        const { key0, key1 } = randomKey({ ...source, step });
        const starts = Array.from(
          { length: batch },
          (_, row) => randomBits(key0, key1, row) % (split - context),
        );
        return crossEntropy(model.forward(upload(windows(starts, 0))), upload(windows(starts, 1)));
      },
      async validate() {
        const count = Math.floor(Math.min(held - 1, maxValidationTokens) / context);
        const spacing = Math.floor((held - 1) / count);
        const metrics = new ClassifierMetrics();
        for (let first = 0; first < count; first += batch) {
          const starts = Array.from(
            { length: batch },
            (_, row) => split + ((first + row) % count) * spacing,
          );
          const logits = init.device.scope(() => model.predict(upload(windows(starts, 0))));
          await metrics.add(logits, windows(starts.slice(0, count - first), 1));
        }
        return metrics.result;
      },
    };
  },
});

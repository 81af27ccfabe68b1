// The other ways to run a language model in Node, on the files that convert.py writes.
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { peerRequire } from '../../src/peers/npm-packages.ts';

export interface Decoder {
  name: string;
  /** Greedy decoding after the prompt. */
  tokensPerSecond(prompt: number[], tokens: number): Promise<number>;
  /** The probabilities of the next token after each of `forced`, which are fed one at a time. */
  probabilities(prompt: number[], forced: number[]): Promise<ArrayLike<number>[]>;
}

export function softmax(logits: ArrayLike<number>): Float64Array {
  const values = Float64Array.from(logits);
  const top = values.reduce((a, b) => Math.max(a, b));
  const weights = values.map((logit) => Math.exp(logit - top));
  const total = weights.reduce((a, b) => a + b);
  return weights.map((weight) => weight / total);
}

/** From the times at which the tokens came. */
const rateOf = (times: number[]) =>
  (1000 * (times.length - 1)) / (times[times.length - 1] - times[0]);

const load = <Module>(name: string) =>
  import(pathToFileURL(peerRequire(name).resolve(name)).href) as Promise<Module>;

// The little that is used of two packages that need not be installed.
interface Sequence {
  clearHistory(): Promise<void>;
  evaluate(ids: number[], options: object): AsyncGenerator<number>;
  controlledEvaluate(items: unknown[]): Promise<{ next: { probabilities: Map<number, number> } }[]>;
}
interface LlamaCpp {
  getLlama(options: object): Promise<{
    loadModel(options: object): Promise<{
      createContext(options: object): Promise<{ getSequence(): Sequence }>;
    }>;
  }>;
}
interface TransformersJs {
  Tensor: new (type: string, data: BigInt64Array, dims: number[]) => unknown;
  AutoModelForCausalLM: {
    from_pretrained(
      folder: string,
      options: object,
    ): Promise<{ generate(options: object): Promise<unknown> }>;
  };
}

export async function llamaCpp(folder: string, threads: number): Promise<Decoder> {
  const { getLlama } = await load<LlamaCpp>('node-llama-cpp');
  const llama = await getLlama({
    gpu: false,
    build: 'never',
    maxThreads: threads,
    logLevel: 'error',
  });
  const model = await llama.loadModel({ modelPath: join(folder, 'q8_0.gguf') });
  const sequence = (await model.createContext({ contextSize: 512, threads })).getSequence();
  return {
    name: 'node-llama-cpp, Q8_0',
    async tokensPerSecond(prompt, tokens) {
      await sequence.clearHistory();
      const stream = sequence.evaluate(prompt, { temperature: 0, yieldEogToken: true });
      const times: number[] = [];
      while (times.length < tokens && !(await stream.next()).done) times.push(performance.now());
      await stream.return(undefined);
      return rateOf(times);
    },
    async probabilities(prompt, forced) {
      await sequence.clearHistory();
      await sequence.controlledEvaluate(prompt);
      const options = { temperature: 1, topK: 0, topP: 1, minP: 0 };
      const all: number[][] = [];
      for (const id of forced) {
        const item = [id, { generateNext: { probabilities: true, options } }];
        const [{ next }] = await sequence.controlledEvaluate([item]);
        const byId: number[] = [];
        for (const [token, probability] of next.probabilities) byId[token] = probability;
        all.push(byId);
      }
      return all;
    },
  };
}

export async function transformersJs(folder: string, threads: number): Promise<Decoder> {
  const { AutoModelForCausalLM, Tensor } = peerRequire('@huggingface/transformers')(
    '@huggingface/transformers',
  ) as TransformersJs;
  const settings = { dtype: 'q8', session_options: { intraOpNumThreads: threads } };
  const model = await AutoModelForCausalLM.from_pretrained(folder, settings);
  const tensorOf = (ids: number[]) =>
    new Tensor('int64', BigInt64Array.from(ids, BigInt), [1, ids.length]);
  const generate = (prompt: number[], tokens: number, onLogits: (logits: Float32Array) => void) =>
    model.generate({
      input_ids: tensorOf(prompt),
      attention_mask: tensorOf(prompt.map(() => 1)),
      ...{ max_new_tokens: tokens, do_sample: false, eos_token_id: [] },
      logits_processor: [
        (_: unknown, logits: { data: Float32Array }) => (onLogits(logits.data), logits),
      ],
    });
  return {
    name: 'transformers.js, q8',
    async tokensPerSecond(prompt, tokens) {
      const times: number[] = [];
      await generate(prompt, tokens, () => times.push(performance.now()));
      return rateOf(times);
    },
    async probabilities(prompt, forced) {
      const all: Float64Array[] = [];
      await generate(prompt, forced.length + 1, (logits) => {
        logits[forced[all.push(softmax(logits)) - 1] ?? 0] = 1e9;
      });
      return all.slice(1);
    },
  };
}

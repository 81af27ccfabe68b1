import { Device, LowbitError } from '@lowbit/core';
import { advise, type AdviseOptions } from '@lowbit/tasks/advise/advise';
import { jobsOf, type RunJob } from '@lowbit/tasks/advise/jobs';
import type { TrialRequest } from '@lowbit/tasks/advise/subject';
import { wasm } from '@lowbit/wasm';
import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { tinyConfigs } from '../../models/test/tiny-models.ts';
import { workspace } from './lowbit.ts';
import { writeSmallModels } from './small-models.ts';

const { folder } = workspace();
const path = (name: string) => join(folder, name);
const jobs = jobsOf(
  () => Device.open(wasm, { threads: 1 }),
  () => undefined,
);

beforeAll(async () => {
  await writeSmallModels(folder);
  cpSync(path('llama/config.json'), path('bare/config.json'));
  writeFileSync(path('cut.json'), '{"model_type": "lla');
});

describe('the jobs of advice', () => {
  it.each(Object.keys(tinyConfigs))('predict %s from its config alone', async (name) => {
    const request = { model: path(`${name}.json`), batch: 1, context: 4 };
    writeFileSync(request.model, JSON.stringify(tinyConfigs[name]));
    const { config, entries } = await jobs.survey(request);
    const [{ combination, batches }] = entries;
    const trial = await jobs.tryOneBlock({ ...request, ...combination }, config, batches.spread[0]);
    expect(trial.stepSeconds).toBeGreaterThan(0);
  });

  it.each(['llama', 'gpt2', 'bert'])('try one block of %s, and then all of it', async (name) => {
    const given = { model: path(name), batch: 1, context: 4 };
    const { config, probed, entries } = await jobs.survey({ ...given, lora: 4 });
    const { combination, batches } = entries[entries.length - 1];
    expect(combination).toMatchObject({ lora: 4, weights: 'int4' });
    const request = { ...given, ...combination };
    const reference = await jobs.probeWhole(request, probed);
    for (const { stepSeconds, error } of [
      await jobs.tryOneBlock(request, config, batches.spread[0], probed),
      await jobs.tryWhole(request, { ...batches, spread: [] }, { probed, reference }),
    ]) {
      expect(stepSeconds).toBeGreaterThan(0);
      // Rounding to 4 bits moves a weight by about 8%, so the reference cannot have shared it.
      expect(error).toBeGreaterThan(0.03);
      expect(error).toBeLessThan(0.5);
    }
  });

  it("takes a run's longest batch for its memory, and counts tokens without padding", async () => {
    const { entries } = await jobs.survey({
      model: path('bert'),
      data: path('moods.tsv'),
      batch: 1,
      lora: 4,
    });
    const { longest, spread, tokensPerStep } = entries[0].batches;
    // A text has 1 to 7 words, between two special tokens.
    expect([longest, ...spread.slice(0, 3)].map(([{ ids }]) => ids.length)).toEqual([
      9,
      6,
      expect.toSatisfy((length) => length > 6),
      expect.toSatisfy((length) => length < 6),
    ]);
    expect(tokensPerStep).toBeCloseTo(6, 0);
  });

  it('knows a config alone, as a folder or as a file', async () => {
    const names = ['llama', 'bare', 'llama/config.json'];
    expect(await Promise.all(names.map((name) => jobs.fetchWeights(path(name))))).toEqual([
      true,
      false,
      false,
    ]);
    const { data } = await jobs.survey({ model: path('bare'), data: path('count.txt'), lora: 4 });
    expect(data).toMatch(
      /random tokens, as the model has no tokenizer, and so cannot read .*count.txt/,
    );
    await expect(jobs.survey({ model: path('bare'), data: path('none') })).rejects.toThrow(
      /cannot read .*none/,
    );
    await expect(jobs.survey({ model: path('cut.json') })).rejects.toThrow('it is not valid JSON');
  });
});

describe('the choice', () => {
  let surveyed: Awaited<ReturnType<typeof jobs.survey>>;
  beforeAll(async () => {
    const real = await jobs.survey({ model: path('llama'), batch: 64 });
    surveyed = { ...real, startSeconds: 1 };
  });

  /** Trials with set figures. A LoRA is faster than all else, and int4 is the fastest and the worst. */
  function adviceWith(
    options: Partial<AdviseOptions>,
    crashes?: (request: TrialRequest) => boolean,
  ) {
    const trialOf = (backend: string, request: TrialRequest, isWhole: boolean) => {
      const { method, lora, weights, recompute } = request;
      if (isWhole && crashes?.(request)) throw new LowbitError('device-failure', 'it crashed');
      const factors = [
        method === 'int8' ? 1 : 2,
        lora ? 0.5 : 1,
        recompute ? 1.3 : 1,
        weights === 'int4' ? 0.5 : 1,
        backend === 'slow' ? 500 : 1,
      ];
      const error = (weights === 'int4' ? 0.4 : 0.08) / (isWhole ? 1 : 4);
      return {
        stepSeconds: factors.reduce((a, b) => a * b),
        peakRssBytes: 2 ** 20,
        error,
        lossChange: 0.01,
      };
    };
    const run = (async (backend: string, name: string, request: TrialRequest) => {
      if (name.startsWith('try')) return trialOf(backend, request, name === 'tryWhole');
      const limits = { maxBytes: 2 ** 40, maxTensorBytes: 2 ** 40 };
      return { survey: surveyed, limits, fetchWeights: true, probeWhole: {} }[name];
    }) as RunJob;
    const backends = [{ name: 'fast', isGpu: false }];
    return advise({
      request: { model: 'm', batch: 64 },
      backends,
      maxError: 0.25,
      budgetSeconds: 150,
      run,
      ...options,
    });
  }
  const wordsOf = (candidate: { args: string[] } | null) => candidate?.args.join(' ');

  it('is the fastest full fine-tune, with the fastest LoRA whose measured error is within the budget', async () => {
    const { best, bestLora, candidates } = await adviceWith({ threads: 3 });
    expect(wordsOf(best)).toBe(
      '--backend fast --threads 3 --method int8 --optimizer flash-adamw --batch 64',
    );
    expect(best).toMatchObject({ tokensPerSecond: 64 * 32, error: 0.08 });
    expect(bestLora).toMatchObject({ lora: 16, weights: 'bf16' });
    expect(candidates.filter(({ pastBudget }) => pastBudget)).toMatchObject([
      { weights: 'int4', error: 0.4, predicted: { error: 0.1 } },
    ]);
    expect(candidates.map(({ basis }) => basis.speed)).toEqual(Array(9).fill('measured'));
  });

  it('is exact under a budget that nothing else meets', async () => {
    const { best } = await adviceWith({ maxError: 0.05 });
    expect(best).toMatchObject({ method: 'f32', recompute: false, error: 0 });
  });

  it('takes milder savings first as memory shrinks, and never runs what is past it', async () => {
    const bytesOf = (
      lora: number | undefined,
      recompute: boolean | undefined,
      isFallback = false,
    ) =>
      Math.min(
        ...surveyed.entries
          .filter((entry) => entry.isFallback === isFallback)
          .filter(
            ({ combination: each }) =>
              each.lora === lora && each.recompute === recompute && each.weights !== 'int4',
          )
          .map(({ needs }) => needs.bytes),
      );
    const inTurn = await adviceWith({ memory: bytesOf(undefined, true, true) });
    expect(wordsOf(inTurn.best)).toMatch(/adamw --batch 1 --recompute --set microbatches=64$/);
    const past = inTurn.candidates.filter(({ pastMemory }) => pastMemory);
    expect(past.map(({ basis }) => basis.speed)).toEqual(Array(9).fill('predicted'));
    expect((await adviceWith({ memory: bytesOf(undefined, true) })).best).toMatchObject({
      lora: 0,
      recompute: true,
      microbatches: 1,
    });
    expect((await adviceWith({ memory: bytesOf(16, true, true) })).best).toMatchObject({
      lora: 16,
    });
    expect((await adviceWith({ memory: 2 ** 20 })).best).toBeNull();
  });

  it('loses only the candidate that crashes', async () => {
    const { best, candidates } = await adviceWith(
      {},
      ({ method, lora, recompute }) => method === 'int8' && !lora && !recompute,
    );
    expect(candidates.filter(({ failure }) => failure)).toMatchObject([
      { failure: 'it crashed', tokensPerSecond: null },
    ]);
    expect(best).toMatchObject({ method: 'int8', lora: 0, recompute: true, error: 0.08 });
  });

  it('predicts what would take too long, and gives another backend only the best combination', async () => {
    const backends = ['fast', 'slow'].map((name) => ({ name, isGpu: false }));
    const { candidates } = await adviceWith({ backends });
    expect(candidates.filter(({ backend }) => backend === 'slow')).toMatchObject([
      { method: 'int8', lora: 0, basis: { speed: 'predicted', error: 'measured' } },
    ]);
    const { best } = await adviceWith({ budgetSeconds: 0 });
    expect(best).toMatchObject({ error: 0.02, basis: { speed: 'predicted', error: 'predicted' } });
  });
});

import { appendFileSync, existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { loadClaims } from '../scripts/claims/claim.ts';
import { defineExperiment, idOf } from '../scripts/claims/experiment.ts';
import { claimsFigures } from '../scripts/claims/page.ts';
import { recordedFolder, Records } from '../scripts/claims/records.ts';
import { runArm } from '../scripts/claims/run-arm.ts';
import { clearlyAbove, spread } from '../scripts/claims/seeds.ts';

function setUp(run) {
  const folder = mkdtempSync(join(tmpdir(), 'lowbit-claims-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const arm = defineExperiment({ name: 'toy', columns: { y: { title: 'Y', digits: 1 } }, run });
  const records = new Records(folder);
  const options = { data: [folder], work: folder, backend: 'reference', log() {} };
  return { folder, arm, records, go: (each, seed) => runArm(each, seed, records, options) };
}
const scaled = async ({ factor }, { seed }) => ({ y: factor * seed, loss: seed / 0 });

it('counts a record only for its own arm, seed and settings', async () => {
  const { arm, records, go } = setUp(scaled);
  const doubled = arm('a', { factor: 2, unset: undefined }, [1, 2]);
  await go(doubled, 2);
  expect(records.isComplete(doubled)).toBe(false);
  await go(doubled, 1);
  expect(records.values(doubled, 'y')).toEqual([2, 4]);
  expect(records.values(doubled, 'loss')).toEqual([NaN, NaN]);
  expect(() => records.values(doubled, 'z')).toThrow('toy/a has no metric called z');
  expect(records.of(arm('a', { factor: 3 }, [1, 2]))).toEqual([]);
  expect(records.of(arm('b', { factor: 2 }, [1, 2]))).toEqual([]);
});

it('goes on after a line that was cut short', async () => {
  const { folder, arm, records, go } = setUp(scaled);
  const doubled = arm('a', { factor: 2 }, [1, 2]);
  await go(doubled, 1);
  appendFileSync(join(folder, 'toy.jsonl'), '{"arm":"a","seed":2,"met');
  expect(records.find(doubled, 2)).toBeUndefined();
  await go(doubled, 2);
  expect(records.values(doubled, 'y')).toEqual([2, 4]);
});

it("keeps an interrupted run's checkpoint until it has finished", async () => {
  let checkpoint;
  const { arm, records, go } = setUp(async (_, { scratch }) => {
    checkpoint = join(scratch, 'checkpoint');
    if (existsSync(checkpoint)) return { y: 1 };
    writeFileSync(checkpoint, '');
    throw new Error('interrupted');
  });
  const once = arm('a', {}, [0]);
  await expect(go(once, 0)).rejects.toThrow('interrupted');
  await go(once, 0);
  expect([records.values(once, 'y'), existsSync(checkpoint)]).toEqual([[1], false]);
});

it('names a missing data set, and writes no page from missing runs', async () => {
  const { arm, records, go } = setUp(async (_, { data }) => ({ y: data('cola').length }));
  const once = arm('a', {}, [0]);
  await expect(go(once, 0)).rejects.toThrow(/no folder cola .* --data/);
  const { claimsSummary } = claimsFigures(new Map([['toy', { arms: [once] }]]), records);
  expect(claimsSummary).toThrow('toy/a: runs are missing');
});

it('gives spreads, and tells a gain from the noise of seeds', () => {
  expect([spread([1, 2, 3], 1), spread([5, 5], 0), spread([1, NaN], 0)]).toEqual([
    '2.0 ± 1.0',
    '5',
    'diverged',
  ]);
  expect(clearlyAbove([11, 21.2, 30.9], [10, 20, 30])).toBe(true);
  expect(clearlyAbove([13, 19, 31], [10, 20, 30])).toBe(false);
});

it('has every run of all 19 papers recorded, with a spread and a reason for each failure', async () => {
  const claims = [...(await loadClaims()).values()];
  const records = new Records(recordedFolder);
  const arms = [...new Set(claims.flatMap(({ arms }) => arms))];
  expect(claims).toHaveLength(19);
  expect(new Set(arms.map(idOf)).size).toBe(arms.length);
  expect(arms.filter((arm) => !records.isComplete(arm)).map(idOf)).toEqual([]);
  for (const { paper, arms, judge, findings } of claims) {
    expect(
      arms.some(({ seeds }) => seeds.length > 1),
      paper,
    ).toBe(true);
    if (judge(records.values).verdict === 'does not hold') expect(findings, paper).toBeTruthy();
  }
});

import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { inRepository, mocks, workspace } from './lowbit.ts';

const { folder, lowbit, resultsIn } = workspace();
const small = '--set n=9 --set k=20';

describe('lowbit bench', () => {
  it('loses one row to a crash, an exception or a wrong answer, and never times an emulator', async () => {
    const { code, stdout } = await lowbit(
      `bench gemm/f32 gemm/int8 --set m=7 ${small} --backend crashes,throws-later,wrong,emulator --out faults`,
      mocks,
    );
    const rows = resultsIn('faults').results;
    expect(
      rows.map(({ backend, status, medianNs }) => [backend, status, medianNs !== undefined]),
    ).toEqual([
      ['crashes', 'error', false],
      ['throws-later', 'error', false],
      ['wrong', 'wrong', false],
      ['emulator', 'ok', false],
      ['crashes', 'ok', true],
      ['throws-later', 'ok', true],
      ['wrong', 'ok', true],
      ['emulator', 'ok', false],
    ]);
    expect(stdout).toMatch(/crashed with.*\n.*lost the device\n.*c is off by .* in row 1/);
    expect(code).toBe(1);
  });

  it('gives up on a hang', async () => {
    await lowbit(`bench gemm/f32 gemm/int8 --set m=7 ${small} --backend hangs --out hang`, {
      ...mocks,
      LOWBIT_TIMEOUT_SECONDS: '8',
    });
    expect(resultsIn('hang').results.map(({ reason }) => reason)).toEqual([
      expect.stringContaining('no answer within 8 s'),
      undefined,
    ]);
  });

  it.skipIf(process.platform === 'win32')(
    'keeps finished rows on Ctrl-C, and resumes',
    async () => {
      const command = `bench gemm/f32 --set m=3,4 ${small} --backend stalls --out resumed`;
      const running = lowbit(command, { ...mocks, STALL_AT: '4' });
      running.child.stderr?.on(
        'data',
        (text: string) => text.includes('m=4') && running.child.kill('SIGINT'),
      );
      expect(await running).toMatchObject({
        code: 130,
        stdout: expect.stringContaining('1 row not run before the run was stopped'),
      });
      const stopped = resultsIn('resumed');
      expect(stopped).toMatchObject({ results: [{}], run: { interrupted: true, stopped: true } });
      expect(existsSync(join(folder, 'resumed', 'report.html'))).toBe(true);

      expect((await lowbit(command, mocks)).stderr).toContain('Resuming: 1 of 2 rows');
      const { results, run } = resultsIn('resumed');
      expect(run).not.toHaveProperty('stopped');
      expect([results.length, results[0], run?.interrupted]).toEqual([
        2,
        stopped.results[0],
        false,
      ]);
    },
  );

  it('splits a run into shards that share a plan and no row', async () => {
    const shards = [];
    for (const index of [1, 2]) {
      await lowbit(
        `bench gemm/f32 --set m=1,2,3 ${small} --backend reference --shard ${index}/2 --out shard${index}`,
      );
      shards.push(resultsIn(`shard${index}`));
    }
    expect(shards.map(({ results }) => results.map(({ params }) => params.m))).toEqual([
      [1, 3],
      [2],
    ]);
    expect(shards[0].run?.plan).toBe(shards[1].run?.plan);
  });

  it("runs the example config's workload on wasm and on its own backend, with roofline peaks", async () => {
    const variables = {
      LOWBIT_CONFIG: inRepository('examples/custom-workload/lowbit.config.ts'),
      LOWBIT_PROCESSES: '2',
    };
    const { code, stderr } = await lowbit(
      'bench projection --backend wasm,borrowed --threads 1 --out own',
      variables,
    );
    expect(code, stderr).toBe(0);
    const { results, devices = [] } = resultsIn('own');
    expect(results.map(({ backend, samplesNs }) => [backend, samplesNs?.length])).toEqual([
      ['wasm', 2],
      ['borrowed', 2],
    ]);
    expect(Object.keys(devices[0].peakOpsPerSecond ?? {})).toEqual(['f32', 'i8']);
    expect(devices[0].peakBytesPerSecond).toBeGreaterThan(0);
    expect(readFileSync(join(folder, 'own', 'report.html'), 'utf8')).toContain(
      'projection/quantized',
    );
  });

  it('runs only the named peers, and refuses an unknown one', async () => {
    const bench = 'bench adamw-8bit --set rows=4 --set cols=4 --backend reference --out named';
    await lowbit(`${bench} --peer torchao`, { LOWBIT_PYTHON: join(folder, 'no-python') });
    const backends = resultsIn('named').results.map(({ backend }) => backend);
    expect(backends).toEqual(['reference', 'peer:torchao']);
    const { code, stderr } = await lowbit(`${bench} --peer jax`);
    expect([code, stderr]).toEqual([2, expect.stringMatching(/peer.*torchao.*jax/)]);
  });

  it('shows a missing peer as a row that says what to do', async () => {
    const { code } = await lowbit(
      'bench adamw-f32 --set rows=4 --set cols=4 --backend reference --peers --out peers',
      { LOWBIT_PYTHON: join(folder, 'no-python') },
    );
    const reason = expect.stringContaining('LOWBIT_PYTHON');
    expect(resultsIn('peers').results[1]).toMatchObject({
      backend: 'peer:torch',
      status: 'unsupported',
      reason,
    });
    expect(code).toBe(0);
  });

  it.each([
    ['gemm/nope', 2, 'unknown workload "gemm/nope"'],
    ['gemm --set seq=4', 2, 'unknown key "seq"'],
    ['gemm --set m=1.5', 2, 'm must be a whole number'],
    ['attention --set kvHeads=3', 2, 'cannot share'],
    ['gemm --set m=1000000 --set n=1000000', 2, 'of memory'],
    ['gemm/f32 --set m=2048 --backend wrong', 2, 'does not fit in memory'],
    ['--shard 0/2', 2, 'I from 1 to N'],
    ['--backend nope', 2, 'the backend must be one of'],
    ['--backend absent', 3, 'no such card'],
  ])('refuses %s in one line', async (words, expected, message) => {
    const { code, stderr } = await lowbit(
      `bench ${words} --out refused`,
      words.includes('--backend') ? mocks : {},
    );
    expect([code, stderr.trim().split('\n')]).toEqual([
      expected,
      [expect.stringContaining(message)],
    ]);
    expect(existsSync(join(folder, 'refused'))).toBe(false);
  });
});

describe('the other commands', () => {
  it('list workloads with their keys and backends', async () => {
    const listed = JSON.parse((await lowbit('list --json')).stdout) as object[];
    expect(listed[0]).toMatchObject({
      name: 'gemm/f32',
      params: { m: { default: 1024 } },
      backends: expect.arrayContaining(['wasm']),
    });
  });

  it('report each device', async () => {
    expect(JSON.parse((await lowbit('devices --json')).stdout)).toContainEqual(
      expect.objectContaining({ backend: 'wasm', usable: true }),
    );
  });

  it('fail a backend that crashes during verify', async () => {
    const { code, stdout } = await lowbit('verify --backend crashes', mocks);
    expect([code, stdout]).toEqual([1, expect.stringMatching(/failed after .*crashed/)]);
  });
});

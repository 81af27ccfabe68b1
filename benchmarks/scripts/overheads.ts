// What lowbit costs apart from its kernels: a small call, a first result, and idle workers.
// After a build: npx tsx benchmarks/scripts/overheads.ts. It records the result for the docs.
import { writeFileAtomic } from '@lowbit/io/files';
import { execFileSync } from 'node:child_process';
import { median } from 'simple-statistics';
import { describeBuild, describeMachine } from '../src/machine.ts';

const processes = 15;
const threads = 2;

/** A user's program, against the built package. It prints its three figures. */
const program = (backend: string) => `
  const start = performance.now();
  const { matmul, openDevice } = await import('lowbit');
  const device = await openDevice('${backend}', { threads: ${threads} });
  const small = device.tensor(new Float32Array(64).fill(1), [8, 8]);
  if ((await matmul(small, small).read())[0] !== 8) throw new Error('a wrong product');
  const firstResultMs = performance.now() - start;

  const timeCalls = (count) => {
    const before = performance.now();
    for (let i = 0; i < count; i++) matmul(small, small).dispose();
    return (1e3 * (performance.now() - before)) / count;
  };
  timeCalls(100_000);
  const callMicroseconds = timeCalls(100_000);

  const large = device.zeros([512, 512]);
  await matmul(large, large).read();
  const wait = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
  await wait(200);
  const [usage, idleMs] = [process.cpuUsage(), 500];
  await wait(idleMs);
  const { user, system } = process.cpuUsage(usage);
  const idleCoreShare = (user + system) / 1e3 / idleMs;
  console.log(JSON.stringify({ firstResultMs, callMicroseconds, idleCoreShare }));
  await device.close();`;

function measure(backend: string): Record<string, number> {
  const command = ['--input-type=module', '--eval', program(backend)];
  const runs = Array.from(
    { length: processes },
    () =>
      JSON.parse(execFileSync(process.execPath, command, { encoding: 'utf8' })) as Record<
        string,
        number
      >,
  );
  return Object.fromEntries(
    Object.keys(runs[0]).map((name) => [name, median(runs.map((run) => run[name]))]),
  );
}

const backends = Object.fromEntries(['wasm', 'native'].map((name) => [name, measure(name)]));
console.table(backends);
const record = { machine: describeMachine(), ...describeBuild(), processes, threads, backends };
await writeFileAtomic('reports/recorded/overheads.json', `${JSON.stringify(record, null, 2)}\n`);

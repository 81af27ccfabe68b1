import type { Command } from 'commander';
import { exitCodes } from '../exit-codes.ts';
import { nameList } from '../options.ts';

const maxCasesShown = 20;

async function verify({ backend: named }: { backend?: string[] }): Promise<void> {
  const [{ loadConfig }, { probeBackends, withWorker }, { paint, Progress }] = await Promise.all([
    import('@lowbit/benchmarks/config'),
    import('@lowbit/benchmarks/devices'),
    import('../terminal.ts'),
  ]);
  const catalog = await loadConfig();
  for (const probe of await probeBackends(catalog, named)) {
    const { backend } = probe;
    if (!named && backend === 'reference') continue;
    if (probe.status !== 'ok') {
      console.log(`${backend}: ${paint('yellow', 'skipped')}: ${probe.reason}`);
      continue;
    }
    const progress = new Progress();
    let last = 'the start';
    const report = await withWorker(catalog, backend, undefined, (worker) =>
      worker.verify(({ name, done, total }) => {
        last = name;
        progress.update(done, total, `verifying ${backend}`);
      }),
    );
    progress.stop();
    const { variant, kind } = probe.info;
    const title = `${backend} (${variant}${kind === 'hardware' ? '' : `, ${kind}`})`;
    if (report.status !== 'ok' || report.failed > 0) process.exitCode = exitCodes.failed;
    if (report.status !== 'ok') {
      console.log(`${title}: ${paint('red', 'failed')} after ${last}: ${report.reason}`);
      continue;
    }
    const { passed, failed, unsupported, results } = report;
    console.log(
      `${title}: ${paint(failed > 0 ? 'red' : 'green', `${passed} passed, ${failed} failed`)}, ${unsupported} unsupported`,
    );
    for (const status of ['failed', 'unsupported']) {
      const cases = results.filter((result) => result.status === status);
      for (const { name, reason } of cases.slice(0, maxCasesShown))
        console.log(`  ${status}: ${name}: ${reason}`);
      if (cases.length > maxCasesShown)
        console.log(`  and ${cases.length - maxCasesShown} more ${status}`);
    }
  }
}

export function addVerifyCommand(program: Command): void {
  program
    .command('verify')
    .description("check this machine's backends against the reference")
    .option('--backend <a,b>', 'backends to check (default: all that start)', nameList)
    .action(verify);
}

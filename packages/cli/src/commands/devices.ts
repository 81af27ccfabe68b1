import type { Probe } from '@lowbit/benchmarks/devices';
import type { Command } from 'commander';

function describe(probe: Probe): string {
  if (probe.status !== 'ok') return probe.reason;
  const { name, variant, kind, threads } = probe.info;
  const caveats = {
    hardware: '',
    software: '; runs on the CPU, so only when named',
    emulated: '; never timed',
  };
  return `${name} (${variant}${threads > 1 ? `, ${threads} threads` : ''})${caveats[kind]}`;
}

function asJson(probe: Probe): object {
  const { backend } = probe;
  return probe.status === 'ok'
    ? { ...probe.info, backend, usable: true }
    : { backend, usable: false, reason: probe.reason };
}

async function devices({ json }: { json?: boolean }): Promise<void> {
  const [{ loadConfig }, { probeBackends }, { paint, printJson, tableLines }] = await Promise.all([
    import('@lowbit/benchmarks/config'),
    import('@lowbit/benchmarks/devices'),
    import('../terminal.ts'),
  ]);
  const probes = await probeBackends(await loadConfig());
  if (json) return printJson(probes.map(asJson));
  const state = (probe: Probe) => {
    if (probe.status !== 'ok') return paint('yellow', 'not usable');
    return probe.info.kind === 'hardware'
      ? paint('green', 'usable')
      : `usable (${probe.info.kind})`;
  };
  const columns = [
    { title: 'backend', cell: ({ backend }: Probe) => backend },
    { title: 'state', cell: state },
    { title: 'details', cell: describe },
  ];
  console.log(tableLines(columns, probes).join('\n'));
}

export function addDevicesCommand(program: Command): void {
  program
    .command('devices')
    .description('show each backend: usable, or why not and what to do')
    .option('--json', 'print JSON')
    .action(devices);
}

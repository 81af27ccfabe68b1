import type { Workload } from '@lowbit/benchmarks/workload';
import type { Command } from 'commander';

function keysOf({ params }: Workload): string[] {
  return Object.entries(params).map(([key, spec]) => `${key}=${spec.follows ?? spec.default}`);
}

function tensorsOf(axes: Workload['inputs']): string {
  return Object.entries(axes)
    .map(([name, keys]) => `${name} [${keys.join(', ')}]`)
    .join(', ');
}

async function list({ json }: { json?: boolean }): Promise<void> {
  const [{ loadConfig }, { supportMatrix }, { familyOf }, { note, paint, printJson, tableLines }] =
    await Promise.all([
      import('@lowbit/benchmarks/config'),
      import('@lowbit/benchmarks/devices'),
      import('@lowbit/benchmarks/workload'),
      import('../terminal.ts'),
    ]);
  const catalog = await loadConfig();
  const support = await supportMatrix(catalog, note);
  if (json) {
    return printJson(
      catalog.workloads.map(({ name, summary, baseline, params, inputs, outputs }) => ({
        name,
        summary,
        baseline,
        params,
        inputs,
        outputs,
        backends: support.get(name),
      })),
    );
  }
  const blocks = [...new Set(catalog.workloads.map(({ name }) => familyOf(name)))].map((family) => {
    const members = catalog.workloads.filter(({ name }) => familyOf(name) === family);
    const shared = keysOf(members[0]).filter((key) =>
      members.every((member) => keysOf(member).includes(key)),
    );
    const signatures = new Set(
      members.map(({ inputs, outputs }) => `${tensorsOf(inputs)} -> ${tensorsOf(outputs)}`),
    );
    const lines = tableLines(
      [
        { title: 'workload', cell: ({ name }) => name },
        { title: 'backends', cell: ({ name }) => support.get(name)?.join(' ') || 'none' },
        {
          title: 'own keys',
          cell: (member) =>
            keysOf(member)
              .filter((key) => !shared.includes(key))
              .join(' '),
        },
        { title: 'what it does', cell: ({ summary }) => summary },
      ],
      members,
    );
    return [
      `${paint('bold', family)}  ${[...signatures].join('; ')}`,
      `  keys: ${shared.join(' ')}`,
      ...lines,
    ].join('\n');
  });
  console.log(blocks.join('\n\n'));
}

export function addListCommand(program: Command): void {
  program
    .command('list')
    .description('show the workloads, their parameters, and the backends that support each')
    .option('--json', 'print JSON')
    .action(list);
}

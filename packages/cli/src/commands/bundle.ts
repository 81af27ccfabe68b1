import { badInput } from '@lowbit/core';
import { type Command, Option } from 'commander';

const cpus = { 'linux-x64': 'x64', 'linux-arm64': 'arm64' } as const;

interface Flags {
  target: keyof typeof cpus;
  webgpu?: boolean;
  out: string;
  json?: boolean;
}

async function bundle({ target, webgpu = false, out, json }: Flags): Promise<void> {
  if (!/\.(tar\.xz|txz)$/.test(out)) throw badInput(`--out must end in .tar.xz, but is "${out}"`);
  const [{ writeBundle }, { note, paint, printJson }] = await Promise.all([
    import('../bundle/index.ts'),
    import('../terminal.ts'),
  ]);
  const made = await writeBundle({ cpu: cpus[target], webgpu, out, onNote: note });
  if (json) return printJson(made);
  console.log(`Wrote ${out}, ${(made.bytes / 2 ** 20).toFixed(1)} MiB, with`);
  for (const { name, detail, glibc } of made.included) {
    console.log(`  ${name}: ${detail}${glibc ? `; needs glibc ${glibc}` : ''}`);
  }
  console.log(paint('yellow', 'Left out'));
  for (const { name, reason } of made.leftOut) console.log(`  ${name}: ${reason}`);
  console.log(`Unpack it with tar -xf, and run ${made.folder}/lowbit.`);
}

export function addBundleCommand(program: Command): void {
  program
    .command('bundle')
    .description('pack lowbit for a Linux machine with no Node, compiler or network')
    .addOption(
      new Option('--target <machine>', 'the machine that will run it')
        .choices(Object.keys(cpus))
        .default(process.arch === 'arm64' ? 'linux-arm64' : 'linux-x64'),
    )
    .option('--webgpu', 'add Dawn, for the webgpu backend')
    .requiredOption('--out <file.tar.xz>', 'the archive to write')
    .option('--json', 'print what it holds as JSON')
    .action(bundle);
}

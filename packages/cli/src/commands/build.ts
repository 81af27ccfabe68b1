import { Argument, type Command } from 'commander';

export function addBuildCommand(program: Command): void {
  program
    .command('build')
    .description('compile the backends that need an addon: native with Rust, cuda with C++')
    .addArgument(
      new Argument('[backend]', 'by default, all that can be built').choices(['native', 'cuda']),
    )
    .action(async (backend?: 'native' | 'cuda') => {
      const { buildAddons } = await import('@lowbit/select/addons');
      for (const line of await buildAddons(backend)) console.log(line);
    });
}

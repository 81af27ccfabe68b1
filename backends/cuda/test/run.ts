import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';

const pathOf = (relative: string) => fileURLToPath(new URL(relative, import.meta.url));

export interface Finished {
  status: number | string;
  stdout: string;
  stderr: string;
}

export function runNode(args: string[], env: Record<string, string>): Promise<Finished> {
  return new Promise((resolve) => {
    execFile(process.execPath, args, { env: { ...process.env, ...env } }, (error, stdout, stderr) =>
      resolve({ status: error ? (error.code ?? error.signal ?? 'failed') : 0, stdout, stderr }),
    );
  });
}

/** Runs the built command. */
export const runLowbit = (args: string[], env: Record<string, string>) =>
  runNode([pathOf('../../../dist/lib/cli.js'), ...args], env);

export const runProgram = (name: string, args: string[], env: Record<string, string>) =>
  runNode(['--import', 'tsx', pathOf(`programs/${name}.ts`), ...args], env);

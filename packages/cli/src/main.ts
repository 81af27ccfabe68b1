#!/usr/bin/env node
// Each file in `commands` declares one command. It imports what its action needs inside the action,
// so that no command pays for loading another.
import { LowbitError } from '@lowbit/core';
import { Command, CommanderError } from 'commander';
import { packageVersion } from '@lowbit/core/environment';
import { addAdviseCommand } from './commands/advise.ts';
import { addBenchCommand } from './commands/bench.ts';
import { addBuildCommand } from './commands/build.ts';
import { addBundleCommand } from './commands/bundle.ts';
import { addDevicesCommand } from './commands/devices.ts';
import { addEvalCommand } from './commands/eval.ts';
import { addFinetuneCommand } from './commands/finetune.ts';
import { addGateCommand } from './commands/gate.ts';
import { addGenerateCommand } from './commands/generate.ts';
import { addListCommand } from './commands/list.ts';
import { addReportCommand } from './commands/report.ts';
import { addRunCommand } from './commands/run.ts';
import { addSelectCommand } from './commands/select.ts';
import { addTrainCommand } from './commands/train.ts';
import { addVerifyCommand } from './commands/verify.ts';
import { exitCodeOf, exitCodes } from './exit-codes.ts';
import { guardStandardStreams } from './standard-streams.ts';

const oneLine = (message: string) => `lowbit: ${message.trim().replace(/\s*\n\s*/g, ' ')}\n`;

const program = new Command('lowbit')
  .description('Check, time and train with low-bit kernels on every backend')
  .version(packageVersion)
  .exitOverride()
  .configureOutput({ outputError: (text, write) => write(oneLine(text.replace(/^error: /, ''))) });

const commands: ((program: Command) => void)[] = [
  // One line for each command, in the order of the help text.
  addListCommand,
  addDevicesCommand,
  addBenchCommand,
  addRunCommand,
  addTrainCommand,
  addEvalCommand,
  addGenerateCommand,
  addFinetuneCommand,
  addAdviseCommand,
  addVerifyCommand,
  addSelectCommand,
  addBuildCommand,
  addBundleCommand,
  addReportCommand,
  addGateCommand,
];
for (const addCommand of commands) addCommand(program);

guardStandardStreams();

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? exitCodes.ok : exitCodes.badInput;
  } else {
    if (error instanceof LowbitError) process.stderr.write(oneLine(error.message));
    else console.error(error);
    process.exitCode = exitCodeOf(error);
  }
}

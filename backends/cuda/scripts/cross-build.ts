// Builds the addon as a release has it.
import { type Cpu, prebuildWithZig } from '../src/prebuild.ts';
import { zig } from '../src/toolchain.ts';
import { strictWarnings } from './tools.ts';

export function crossBuildAddon(cpu: Cpu): Promise<string> {
  return prebuildWithZig(cpu, zig, strictWarnings);
}

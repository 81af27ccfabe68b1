// Compiles every kernel for every GPU with the real NVRTC, and builds the addon as a release does.
import { execFile } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { describe, expect, it } from 'vitest';
import { compileTarget } from '../scripts/compile-targets.ts';
import { crossBuildAddon } from '../scripts/cross-build.ts';
import { arm64Node, nvidiaIncludes, nvrtcLibraries, zig } from '../scripts/tools.ts';
import { addonSourceFolder } from '../src/addon.ts';
import { targets } from '../src/targets.ts';
import { buildStandInLibrary } from './stand-in/build.ts';

const run = promisify(execFile);
const hasTools = [...Object.values(nvrtcLibraries), zig, arm64Node].every((tool) =>
  existsSync(tool),
);

/** What the PTX of each kernel that matches a pattern must hold. */
function intendedInstructions(arch: number): [kernels: RegExp, instruction: RegExp][] {
  const [int8, half] =
    arch >= 80
      ? [/mma\S+m16n8k32\S+s8/, /mma\S+m16n8k16\S+f16/]
      : arch >= 75
        ? [/mma\S+m8n8k16\S+s8/, /mma\S+m16n8k8\S+f16/]
        : [/dp4a/, /fma\.rn\.f32/];
  return [
    [/^(gemmInt8|attendInt8|attendF16|peakInt8)/, int8],
    [/^attendF16/, half],
    [/^(gemmInt8|attendInt8|attendF16)/, arch >= 75 ? /ldmatrix/ : /ld\.shared\.v4/],
    [/^(gemmF32|attendF32)/, /ld\.shared\.v4[^]*fma\.rn\.f32/],
    [/^(gemm|attend)/, arch >= 80 ? /cp\.async/ : /ld\.global\.v4/],
    [/^attend/, /ex2\.approx/],
    [
      /^(adamw|quantizeRuns|measureRuns|encode|narrow|widen|split|merge)/,
      /ld\.global\.v(4|2\.b64)/,
    ],
    [/^(attend|adamw(?!F32)|quantizeRuns|measureRuns)/, /shfl\.sync/],
  ];
}

describe.skipIf(!hasTools)('real compilers', () => {
  it.each(targets)('compile sm_$arch with CUDA $generation, as intended', async (target) => {
    const ptxOf = new Map<string, string>();
    for (const { module, log, ptx } of await compileTarget(target)) {
      expect(log).not.toMatch(/warning/);
      const entries = readFileSync(ptx, 'utf8').split('.entry ');
      for (const { name, bytes } of module.kernels) {
        // A stack frame is registers that spilled, or an array that never reached them.
        const usage = new RegExp(`properties for ${name}\\n\\D*(.*)`).exec(log)?.[1];
        expect(usage, name).toBe('0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads');
        const entry = entries.find((text) => text.startsWith(`${name}(`)) ?? '';
        expect(entry.includes(`${name}_param_0[${bytes}]`), `size of ${name}'s struct`).toBe(true);
        ptxOf.set(name, entry);
      }
    }
    for (const [kernels, instruction] of intendedInstructions(target.arch)) {
      const names = [...ptxOf.keys()].filter((name) => kernels.test(name));
      expect(names).not.toEqual([]);
      const lacking = names.filter((name) => !instruction.test(ptxOf.get(name) ?? ''));
      expect(lacking, `kernels without ${instruction}`).toEqual([]);
    }
  });

  it("agree with NVIDIA's headers on every signature and constant", async () => {
    const includes = nvidiaIncludes.flatMap((folder) => ['-isystem', folder]);
    const header = join(addonSourceFolder, 'api.h');
    const check = run('g++', [
      '-std=c++17',
      '-fsyntax-only',
      '-DLOWBIT_CHECK_API',
      ...includes,
      header,
    ]);
    await expect(check).resolves.toBeDefined();
  });

  it("build an arm64 addon that JetPack 5's glibc can load, and that works", async () => {
    const [addon, standIn] = await Promise.all([
      crossBuildAddon('arm64'),
      buildStandInLibrary('aarch64-linux-gnu-g++'),
    ]);
    const { stdout: needs } = await run('aarch64-linux-gnu-readelf', [
      '--version-info',
      '--dynamic',
      addon,
    ]);
    const minors = [...needs.matchAll(/GLIBC_2\.(\d+)/g)].map(([, minor]) => Number(minor));
    expect(minors).not.toEqual([]);
    expect(Math.max(...minors)).toBeLessThanOrEqual(31);
    expect(needs).not.toMatch(/libstdc\+\+|libcuda/);

    const script = fileURLToPath(new URL('programs/round-trip.cjs', import.meta.url));
    const emulator = ['-L', '/usr/aarch64-linux-gnu', '-cpu', 'cortex-a76'];
    const { stdout } = await run('qemu-aarch64', [...emulator, arm64Node, script, addon, standIn]);
    expect(JSON.parse(stdout)).toEqual({
      cpu: 'arm64',
      missing: 'unavailable',
      bytes: [1, 2, 3, 4],
    });
  });
});

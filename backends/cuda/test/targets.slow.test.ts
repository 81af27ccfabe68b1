// Compiles every kernel for every GPU with the real NVRTC, and builds the addon as a release does.
import { execFile } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { compileTarget } from '../scripts/compile-targets.ts';
import { crossBuildAddon } from '../scripts/cross-build.ts';
import { packRelease } from '../scripts/release.ts';
import { arm64Node, checkedAddon, hasTools, includesOf } from '../scripts/tools.ts';
import { addonSourceFolder, loadAddon } from '../src/addon.ts';
import { openNvrtc } from '../src/nvrtc.ts';
import { modulesFor } from '../src/sources.ts';
import { packedName, portableTarget, targets } from '../src/targets.ts';
import { toolsFolder } from '../src/toolchain.ts';
import { runNode, runProgram } from './run.ts';
import { disassemble, turnOfMainLoop } from './sass.ts';
import { buildStandInLibrary } from './stand-in/build.ts';

const run = promisify(execFile);

/** What the PTX of each kernel that matches a pattern must hold. */
function intendedInstructions(arch: number): [kernels: RegExp, instruction: RegExp][] {
  const [int8, half] =
    arch >= 80
      ? [/mma\S+m16n8k32\S+s8/, /mma\S+m16n8k16\S+f16/]
      : arch >= 75
        ? [/mma\S+m8n8k16\S+s8/, /mma\S+m16n8k8\S+f16/]
        : [/dp4a/, /fma\.rn\.f32/];
  const lacksInt4Mma = arch < 75 || arch >= 90;
  const bitMma = arch === 75 ? /mma\S+m8n8k128\S+xor/ : /mma\S+m16n8k256\S+and/;
  const subByte: [RegExp, RegExp][] = [
    [/^gemmInt1/, arch < 75 || arch >= 100 ? /popc\.b32/ : bitMma],
  ];
  if (!lacksInt4Mma)
    subByte.push([/^gemmInt4/, arch === 75 ? /mma\S+m8n8k32\S+s4/ : /mma\S+m16n8k64\S+s4/]);
  const copy = arch >= 80 ? /cp\.async/ : /ld\.global\.v4/;
  const hopper: [RegExp, RegExp][] = [
    [/^wgmma/, /cp\.async\.bulk\.tensor/],
    [/^(wgmma|peakWgmma)/, /wgmma\.mma_async/],
    [/^wgmma\w+Pair$/, /multicast::cluster/],
  ];
  const wide: [RegExp, RegExp][] = [
    [/^wideGemmInt8/, int8],
    [/^(wideG|g)emmBf16/, /ldmatrix\S+trans/],
  ];
  return [
    ...subByte,
    ...(arch >= 80 ? wide : []),
    ...(arch === 90 ? hopper : []),
    [/^(gemmInt8|attendInt8|attendF16|peakInt8|ssd\w+Int8)/, int8],
    [/^(blockGemm|fewRows(Codes|Blocks))/, int8],
    arch >= 80
      ? [/^(widening(?!Join)|fewRowsFloats(16|8|4))/, /mma\S+m16n8k16\S+bf16/]
      : [/^fewRowsFloats/, /fma\.rn\.f32/],
    [/^(oneRow|fewRows|decode(F32|F16|Int8|Scores))/, /ld\.global\.v(4|2\.b64)/],
    [/^decode(F16|Int8|Scores)/, /dp4a/],
    [/^attendF16/, half],
    [/^attendF16/, arch >= 75 ? /mma\S+f16\.f16\.f16\.f16/ : half],
    [/^gemmBf16/, arch >= 80 ? /mma\S+m16n8k16\S+bf16/ : /fma\.rn\.f32/],
    [/^(gemmInt8|attendInt8|attendF16)/, arch >= 75 ? /ldmatrix/ : /ld\.shared\.v4/],
    [/^(floatAttention|queryGradient|keyGradients)/, half],
    [/^gemmF32/, /ld\.shared\.v4[^]*fma\.rn\.f32/],
    // Without 4-bit tensor cores, the 4-bit products are empty and never launched.
    [lacksInt4Mma ? /^(gemm(?!Int4)|attend)/ : /^(gemm|attend)/, copy],
    [/^(measure|encode)Tiles/, copy],
    [/^attend/, /ex2\.approx/],
    [
      /^(step|adamw|sumSquaresOfTiles|map|reduce|copy|gather|spmmF32|quantizeRuns|measureRuns|narrow|widen(?!Side|ing)|split|(encode|merge)$)/,
      // NVRTC 13 leaves some addresses generic.
      /ld(\.global)?\.v(4|2\.b64)/,
    ],
    [/^(attend|step(?!F32)|reduce|scan|spmm|quantizeRuns|measureRuns)/, /shfl\.sync/],
  ];
}

describe.skipIf(!hasTools)('real compilers', () => {
  it.each(targets)('compile sm_$arch with CUDA $generation, as intended', async (target) => {
    const ptxOf = new Map<string, string>();
    for (const { module, log, ptx } of await compileTarget(target)) {
      expect.soft(log, module.name).not.toMatch(/warning|Performance Loss/);
      const entries = readFileSync(ptx, 'utf8').split('.entry ');
      for (const { name, bytes } of module.kernels) {
        // A stack frame is registers that spilled, or an array that never reached them.
        const usage = new RegExp(`properties for ${name}\\n\\D*(.*)`).exec(log)?.[1];
        expect
          .soft(usage, name)
          .toBe('0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads');
        const entry = entries.find((text) => text.startsWith(`${name}(`)) ?? '';
        expect(entry.includes(`${name}_param_0[${bytes}]`), `size of ${name}'s struct`).toBe(true);
        ptxOf.set(name, entry);
      }
    }
    for (const [kernels, instruction] of intendedInstructions(target.arch)) {
      const names = [...ptxOf.keys()].filter((name) => kernels.test(name));
      expect(names, `kernels like ${kernels}`).not.toEqual([]);
      const lacking = names.filter((name) => !instruction.test(ptxOf.get(name) ?? ''));
      expect.soft(lacking, `kernels without ${instruction}`).toEqual([]);
    }
  });

  it.each(targets.filter(({ arch }) => arch >= 80))(
    'take at most 400 instructions for 32 mma of quantized attention, on sm_$arch with CUDA $generation',
    async (target) => {
      const images = await compileTarget(target);
      const [{ cubin }] = images.filter(({ module }) => module.name === 'sage-attention');
      const kernels = await disassemble(cubin);
      const products = { Int8Narrow: 64, Int8Wide: 128, F16Narrow: 96, F16Wide: 192 };
      for (const [kind, count] of Object.entries(products)) {
        // A tile with one scale and no mask. Where the sums are integers, all of them shrink.
        const turn = turnOfMainLoop(kernels[`attend${kind}`], /MMA|EX2|IMAD\.HI|LDGSTS.*\]\s*$/);
        expect(turn.filter((text) => text.includes('MMA')).length, kind).toBe(count);
        expect.soft((32 * turn.length) / count, kind).toBeLessThanOrEqual(400);
      }
    },
  );

  it.each([12, 13])("are found where pip puts CUDA %i's", async (major) => {
    const env = { LOWBIT_NVRTC: '', PYTHONPATH: join(toolsFolder, `cuda${major}`) };
    const { stdout, stderr } = await runProgram(
      'find-nvrtc',
      [(await checkedAddon()).path, `${major}`],
      env,
    );
    expect(stdout, stderr).toBe(`${major}\n`);
  });

  it.each([11, 12])(
    "agree with CUDA %i's headers on every signature and constant",
    async (major) => {
      const includes = includesOf(major).flatMap((folder) => ['-isystem', folder]);
      const header = join(addonSourceFolder, 'api.h');
      const check = run('g++', [
        '-std=c++17',
        '-fsyntax-only',
        '-DLOWBIT_CHECK_API',
        ...includes,
        header,
      ]);
      await expect(check).resolves.toBeDefined();
    },
  );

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

// In this file, so that it follows the tests above and compiles no target again.
describe.skipIf(!hasTools)('a packed release', () => {
  let root: string;
  let packed: string;
  let standIn: string;

  beforeAll(async () => {
    const checkout = fileURLToPath(new URL('../../..', import.meta.url));
    root = mkdtempSync(join(tmpdir(), 'lowbit-cuda-'));
    for (const name of ['dist', 'package.json']) {
      cpSync(join(checkout, name), join(root, name), { recursive: true });
    }
    symlinkSync(join(checkout, 'node_modules'), join(root, 'node_modules'));
    packed = join(root, 'dist/assets/cuda/packed');
    [standIn] = await Promise.all([buildStandInLibrary(), packRelease(packed)]);
  });

  afterAll(() => rmSync(root, { recursive: true }));

  /** With nothing but a driver: no NVRTC, and no addon or kernels in the cache. */
  const listDevices = () =>
    runNode([join(root, 'dist/lib/cli.js'), 'devices'], {
      LOWBIT_CUDA_DRIVER: standIn,
      LOWBIT_NVRTC: join(root, 'absent.so'),
      LOWBIT_CACHE_DIR: join(root, 'cache'),
    });

  it('holds a binary of every module for every target, and PTX', () => {
    for (const target of targets) {
      for (const module of modulesFor(target)) {
        const image = readFileSync(join(packed, packedName(module, target, 'cubin')));
        expect(image.toString('latin1', 1, 4)).toBe('ELF');
      }
    }
    for (const module of modulesFor(portableTarget)) {
      const ptx = readFileSync(join(packed, packedName(module, portableTarget, 'ptx')), 'utf8');
      expect(ptx).toContain('.target sm_80');
    }
  });

  it('asks for NVRTC when the driver refuses every image, as the stand-in does', async () => {
    expect((await listDevices()).stdout).toMatch(/no usable kernels for sm_80/);
  });

  it.each(['cubin', 'ptx'] as const)('starts from a %s that the driver takes', async (kind) => {
    const nvrtc = await openNvrtc(loadAddon((await checkedAddon()).path), standIn);
    for (const module of modulesFor(portableTarget)) {
      const path = join(packed, packedName(module, portableTarget, kind));
      const real = readFileSync(path);
      onTestFinished(() => writeFileSync(path, real));
      writeFileSync(path, (await nvrtc.compile(module, portableTarget.arch)).cubin);
    }
    expect((await listDevices()).stdout).toMatch(/cuda +usable .*mma-m16n8k32/);
  });
});

// What a results file says of the machine and the build. It holds no user or host name.
import { packageVersion } from '@lowbit/core/environment';
import { memoryLimitBytes } from '@lowbit/core/machine-limits';
import type { DeviceRecord, Machine } from '@lowbit/reports';
import { detectJetson } from '@lowbit/select/jetson';
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { availableParallelism, cpus, release, type } from 'node:os';
import { join } from 'node:path';
import { packageRoot } from './locations.ts';
import { settings } from './settings.ts';

export const gpuBackends = ['cuda', 'webgpu'];

const featureOfInterest = /^(sse4|avx|amx|fma$|f16c$|asimd|i8mm$|bf16$|sve)/;

function systemFile(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8').trim();
  } catch {
    return undefined;
  }
}

export function describeMachine(devices: readonly DeviceRecord[] = []): Machine {
  const flags = /^(?:flags|Features)\s*:(.*)$/m.exec(systemFile('/proc/cpuinfo') ?? '')?.[1];
  const gpu = devices.find(
    ({ backend, kind }) => gpuBackends.includes(backend) && kind === 'hardware',
  );
  const jetson = detectJetson();
  return {
    label: settings.label(),
    cpu: cpus().at(0)?.model.trim(),
    cpuFeatures: flags?.split(' ').filter((flag) => featureOfInterest.test(flag)),
    cores: availableParallelism(),
    memoryBytes: memoryLimitBytes(),
    os: `${type()} ${release()}`,
    arch: process.arch,
    runtime: `Node ${process.versions.node}`,
    gpu: gpu?.name,
    driver: gpu?.details?.driver?.toString(),
    board: jetson?.board,
    powerMode:
      jetson?.powerMode ?? systemFile('/sys/devices/system/cpu/cpu0/cpufreq/scaling_governor'),
  };
}

export function describeBuild(): { version: string; commit?: string } {
  const bundled = systemFile(join(packageRoot, 'bundle.json'));
  if (bundled)
    return { version: packageVersion, commit: (JSON.parse(bundled) as { commit?: string }).commit };
  if (!existsSync(join(packageRoot, '.git'))) return { version: packageVersion };
  const git = spawnSync('git', ['describe', '--always', '--dirty', '--exclude=*', '--abbrev=12'], {
    cwd: packageRoot,
    encoding: 'utf8',
  });
  return { version: packageVersion, commit: git.status === 0 ? git.stdout.trim() : undefined };
}

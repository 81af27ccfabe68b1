import { readNumber, type SystemFiles, systemFiles } from './system-files.ts';

export interface Jetson {
  /** The nvpmodel mode. It sets clocks and cores, so results compare only within one mode. */
  powerMode?: string;
  /** Of `model`, `soc`, `l4t`, `jetpack` and the clocks in MHz, those that can be read. */
  board: Record<string, string | number>;
}

/** By the longest matching start of the L4T version. */
const jetpacks: Record<string, string | undefined> = {
  '32': '4',
  '32.6': '4.6',
  '32.7': '4.6',
  '34': '5.0',
  '35': '5',
  '36': '6',
  '36.3': '6.0',
  '36.4.0': '6.1',
  '36.4.2': '6.1',
  '36.4': '6.2',
  '38': '7',
  '39': '7',
};

function releaseOf(files: SystemFiles) {
  const match = /R(\d+) \(release\), REVISION: (\d+)\.(\d+)/.exec(
    files.read('/etc/nv_tegra_release') ?? '',
  );
  if (!match) return {};
  const parts = match.slice(1);
  const jetpack = [3, 2, 1].map((count) => jetpacks[parts.slice(0, count).join('.')]).find(Boolean);
  return { l4t: parts.join('.'), jetpack };
}

/** A device-tree property is a list of strings that each end in NUL. */
function deviceTree(files: SystemFiles, property: string): string[] {
  const text =
    files.read(`/proc/device-tree/${property}`) ??
    files.read(`/sys/firmware/devicetree/base/${property}`);
  return text?.split('\0').filter(Boolean) ?? [];
}

/** From nvpmodel's own files: the command may need root, and containers lack it. */
function powerModeOf(files: SystemFiles): string | undefined {
  const id = /pmode:0*(\d+)/.exec(files.read('/var/lib/nvpmodel/status') ?? '')?.[1];
  if (id === undefined) return undefined;
  const definition = new RegExp(`^<\\s*POWER_MODEL\\s+ID=${id}\\s+NAME=([^\\s>]+)`, 'm');
  return definition.exec(files.read('/etc/nvpmodel.conf') ?? '')?.[1] ?? `mode ${id}`;
}

/** The limits, which `jetson_clocks` makes equal. The present clocks change by the moment. */
function clocksOf(files: SystemFiles) {
  const gpu = files
    .list('/sys/class/devfreq')
    .find((name) => /gp10b|gv11b|ga10b|\.gpu$|^gpu-gpc-0$/.test(name));
  const gpuClock = (name: string) =>
    Math.round(readNumber(files, `/sys/class/devfreq/${gpu}/${name}`) / 1e6);
  const cpuClock = (name: string) =>
    Math.round(readNumber(files, `/sys/devices/system/cpu/cpu0/cpufreq/scaling_${name}`) / 1e3);
  return {
    gpuMinMHz: gpuClock('min_freq'),
    gpuMaxMHz: gpuClock('max_freq'),
    cpuMinMHz: cpuClock('min_freq'),
    cpuMaxMHz: cpuClock('max_freq'),
  };
}

/** Describes this machine if it is a Jetson. It only reads, and changes no setting. */
export function detectJetson(files: SystemFiles = systemFiles()): Jetson | undefined {
  const soc = deviceTree(files, 'compatible')
    .map((entry) => /^nvidia,(tegra\d+)$/.exec(entry)?.[1])
    .find(Boolean);
  const release = releaseOf(files);
  if (!soc && !release.l4t) return undefined;
  const facts = { model: deviceTree(files, 'model').at(0), soc, ...release, ...clocksOf(files) };
  const known = Object.entries(facts).filter(
    (entry): entry is [string, string | number] => !!entry[1],
  );
  return { powerMode: powerModeOf(files), board: Object.fromEntries(known) };
}

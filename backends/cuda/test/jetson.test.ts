import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { detectJetson, openEnergyMeter, systemFiles } from '../src/jetson.ts';
import { EnergyMeter } from '../src/jetson/energy.ts';
import { findRails } from '../src/jetson/rails.ts';

type Tree = Record<string, string | number>;

function filesOf(tree: Tree) {
  const root = mkdtempSync(join(tmpdir(), 'lowbit-jetson-'));
  onTestFinished(() => rmSync(root, { recursive: true }));
  for (const [path, content] of Object.entries(tree)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), String(content).endsWith('\0') ? `${content}` : `${content}\n`);
  }
  return systemFiles(root);
}

const under = (folder: string, tree: Tree): Tree =>
  Object.fromEntries(Object.entries(tree).map(([name, content]) => [`${folder}/${name}`, content]));

const board = (model: string, soc: string, release: string, gpu: string): Tree => ({
  'proc/device-tree/compatible': `nvidia,p3737-0000\0nvidia,${soc}\0`,
  'sys/firmware/devicetree/base/model': `${model}\0`,
  'etc/nv_tegra_release': `# ${release}, GCID: 1, BOARD: generic, EABI: aarch64`,
  'var/lib/nvpmodel/status': 'pmode:0001 fmode:quiet',
  'etc/nvpmodel.conf':
    '# < POWER_MODEL ID=1 NAME=example >\n< POWER_MODEL ID=10 NAME=MAXN >\n< POWER_MODEL ID=1 NAME=15W >',
  'sys/class/devfreq/15340000.vic/cur_freq': 1e6,
  ...under(`sys/class/devfreq/${gpu}`, { cur_freq: 306e6, min_freq: 306e6, max_freq: 612e6 }),
  ...under('sys/devices/system/cpu/cpu0/cpufreq', {
    scaling_min_freq: 729600,
    scaling_max_freq: 1510400,
  }),
});

/** Rails at 5 V, by their watts. */
const ina3221 = (address: string, rails: Record<string, number>): Tree =>
  under(`sys/bus/i2c/devices/${address}/hwmon/hwmon3`, {
    name: 'ina3221',
    in7_label: 'sum of shunt voltages',
    ...Object.fromEntries(
      Object.entries(rails).flatMap(([name, watts], i) => [
        [`in${i + 1}_label`, name],
        [`in${i + 1}_input`, 5000],
        [`curr${i + 1}_input`, watts * 200],
      ]),
    ),
  });

const layouts = [
  {
    facts: { model: 'NVIDIA Jetson Nano', soc: 'tegra210', l4t: '32.7.1', jetpack: '4.6' },
    release: 'R32 (release), REVISION: 7.1',
    gpu: '57000000.gpu',
    rails: under('sys/bus/i2c/devices/6-0040/iio:device0', {
      ...{ rail_name_0: 'POM_5V_IN', in_power0_input: 4500 },
      ...{ rail_name_1: 'POM_5V_GPU', in_power1_input: 2000 },
    }),
    watts: 4.5,
  },
  {
    facts: { model: 'Jetson-AGX', soc: 'tegra194', l4t: '35.4.1', jetpack: '5' },
    release: 'R35 (release), REVISION: 4.1',
    gpu: '17000000.gv11b',
    rails: {
      ...ina3221('1-0040', { GPU: 6, CPU: 2, SOC: 3 }),
      ...ina3221('1-0041', { CV: 0, VDDRQ: 1, SYS5V: 2 }),
    },
    watts: 14,
  },
  {
    facts: { model: 'NVIDIA Jetson Orin Nano', soc: 'tegra234', l4t: '36.4.3', jetpack: '6.2' },
    release: 'R36 (release), REVISION: 4.3',
    gpu: '17000000.gpu',
    rails: ina3221('1-0040', { VDD_IN: 7, VDD_CPU_GPU_CV: 3, VDD_SOC: 2 }),
    watts: 7,
  },
  {
    facts: { model: 'NVIDIA Jetson AGX Orin', soc: 'tegra234', l4t: '36.4.0', jetpack: '6.1' },
    release: 'R36 (release), REVISION: 4.0',
    gpu: '17000000.ga10b',
    rails: {
      ...ina3221('1-0040', { VDD_GPU_SOC: 10, VDD_CPU_CV: 2, VIN_SYS_5V0: 5 }),
      ...ina3221('1-0041', { NC: 9, VDDQ_VDD2_1V8AO: 1 }),
    },
    watts: 17,
  },
  {
    facts: { model: 'NVIDIA Jetson AGX Thor', soc: 'tegra264', l4t: '38.2.0', jetpack: '7' },
    release: 'R38 (release), REVISION: 2.0',
    gpu: 'gpu-gpc-0',
    rails: {
      ...ina3221('2-0040', { VDD_GPU: 20, VDD_CPU_SOC_MSS: 9, VIN_SYS_5V0: 6 }),
      ...under('sys/bus/i2c/devices/2-0044/hwmon/hwmon5', { name: 'ina238', power1_input: 42e6 }),
    },
    watts: 42,
  },
];

describe.each(layouts)(
  '$facts.model on JetPack $facts.jetpack',
  ({ facts, release, gpu, rails, watts }) => {
    const tree = { ...board(facts.model, facts.soc, release, gpu), ...rails };

    it('is described', () => {
      const clocks = {
        gpuMinMHz: 306,
        gpuMaxMHz: 612,
        cpuMinMHz: 730,
        cpuMaxMHz: 1510,
      };
      expect(detectJetson(filesOf(tree))).toEqual({
        powerMode: '15W',
        board: { ...facts, ...clocks },
      });
    });

    it('has its power counted once', async () => {
      const meter = openEnergyMeter(filesOf(tree));
      expect(await meter.idleWatts(0)).toBeCloseTo(watts);
      expect(meter.scope).toBe(facts.soc === 'tegra264' ? 'module and carrier board' : 'module');
    });

    it('says why it has no energy when only root may read the monitors', () => {
      const [files, onNote] = [filesOf(tree), vi.fn()];
      const read = (path) => (/_input$/.test(path) ? undefined : files.read(path));
      expect(openEnergyMeter({ ...files, read }, onNote)).toBeUndefined();
      expect(onNote).toHaveBeenCalledWith(expect.stringContaining('only root'));
    });
  },
);

describe('other machines', () => {
  it('takes no other Arm board for a Jetson', () => {
    const files = filesOf({
      'proc/device-tree/compatible': 'raspberrypi,5-model-b\0brcm,bcm2712\0',
      ...ina3221('1-0040', { VDD_IN: 7 }),
    });
    expect(detectJetson(files)).toBeUndefined();
    expect(openEnergyMeter(files)).toBeUndefined();
  });

  it('reports what a container leaves visible', () => {
    const files = filesOf({
      'etc/nv_tegra_release': '# R40 (release), REVISION: 1.0',
      'var/lib/nvpmodel/status': 'pmode:0000',
    });
    expect(detectJetson(files)).toEqual({ powerMode: 'mode 0', board: { l4t: '40.1.0' } });
    expect(openEnergyMeter(files)).toBeUndefined();
  });

  it('knows the second release of JetPack 6.1', () => {
    const files = filesOf({ 'etc/nv_tegra_release': '# R36 (release), REVISION: 4.2' });
    expect(detectJetson(files).board.jetpack).toBe('6.1');
  });

  it('gives no partial sum when a label is unreadable', () => {
    const files = filesOf(ina3221('1-0040', { GPU: 6, CPU: 2 }));
    const read = (path) => (path.endsWith('in2_label') ? undefined : files.read(path));
    expect(findRails({ ...files, read })).toEqual([]);
  });

  it('gives no partial sum when a rail is unreadable', () => {
    const broken = { 'sys/bus/i2c/devices/1-0040/hwmon/hwmon3/curr2_input': '' };
    expect(findRails(filesOf({ ...ina3221('1-0040', { GPU: 6, CPU: 2 }), ...broken }))).toEqual([]);
  });
});

describe('energy', () => {
  afterEach(() => void vi.useRealTimers());

  /** 10 W for the first second, and `later` from then on. */
  function meterOf(later: number): EnergyMeter {
    vi.useFakeTimers({ toFake: ['performance', 'setInterval', 'clearInterval', 'setTimeout'] });
    const start = performance.now();
    return new EnergyMeter([
      { name: 'VDD_IN', watts: () => (performance.now() - start <= 1000 ? 10 : later) },
    ]);
  }

  it('divides the integral among the calls', async () => {
    const joules = await meterOf(20).joulesPerCall(() => vi.advanceTimersByTime(10), 2000);
    expect(joules).toBeCloseTo(30 / 200);
  });

  it('samples during one long call', async () => {
    expect(await meterOf(20).joulesPerCall(() => vi.advanceTimersByTime(3000))).toBeCloseTo(50);
  });

  it('gives nothing if a rail stops answering', async () => {
    expect(await meterOf(NaN).joulesPerCall(() => vi.advanceTimersByTime(10))).toBeUndefined();
  });

  it('leaves no timer when the work fails', async () => {
    await expect(
      meterOf(20).joulesPerCall(() => Promise.reject(new Error('lost'))),
    ).rejects.toThrow('lost');
    expect(vi.getTimerCount()).toBe(0);
  });
});

// The power monitors on a Jetson's I2C buses.
import { readNumber, type SystemFiles } from './system-files.ts';

export interface Rail {
  name: string;
  /** NaN if the monitor does not answer. */
  watts(): number;
}

const monitors = '/sys/bus/i2c/devices';
const channels = [0, 1, 2, 3];

/** Each of these feeds the whole module, and VIN the carrier board too. */
const inputRails = ['VIN', 'VDD_IN', 'POM_5V_IN'];

/** An unconnected channel, and the AGX Orin's memory rail, which VIN_SYS_5V0 already includes. */
const uncountedRails = ['NC', 'VDDQ_VDD2_1V8AO'];

/** JetPack 5 and later: millivolts and milliamperes, or microwatts from Thor's INA238. */
function hwmonRails(files: SystemFiles, folder: string): Rail[] {
  const value = (name: string) => readNumber(files, `${folder}/${name}`);
  const chip = files.read(`${folder}/name`);
  if (chip === 'ina238') return [{ name: 'VIN', watts: () => value('power1_input') / 1e6 }];
  if (chip !== 'ina3221') return [];
  // A label that is there but unreadable is a rail that is missing from the sum, not a spare one.
  const labelled = channels.filter((channel) => files.list(folder).includes(`in${channel}_label`));
  return labelled.map((channel) => {
    const name = files.read(`${folder}/in${channel}_label`);
    const watts = () => (value(`in${channel}_input`) * value(`curr${channel}_input`)) / 1e6;
    return name === undefined ? { name: 'unreadable', watts: () => NaN } : { name, watts };
  });
}

/** JetPack 4: milliwatts. */
function iioRails(files: SystemFiles, folder: string): Rail[] {
  return channels.map((channel) => ({
    name: files.read(`${folder}/rail_name_${channel}`) ?? 'NC',
    watts: () => readNumber(files, `${folder}/in_power${channel}_input`) / 1e3,
  }));
}

/** The rails whose sum is the board's power, with nothing counted twice. None, if any is unreadable. */
export function findRails(files: SystemFiles): Rail[] {
  const inside = (folder: string) => files.list(folder).map((name) => `${folder}/${name}`);
  const rails = inside(monitors).flatMap((device) => [
    ...inside(`${device}/hwmon`).flatMap((folder) => hwmonRails(files, folder)),
    ...inside(device)
      .filter((folder) => folder.includes('/iio:device'))
      .flatMap((folder) => iioRails(files, folder)),
  ]);
  const input = rails.find(({ name }) => inputRails.includes(name));
  const counted = input ? [input] : rails.filter(({ name }) => !uncountedRails.includes(name));
  return counted.every((rail) => Number.isFinite(rail.watts())) ? counted : [];
}

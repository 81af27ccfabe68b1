// Jetson boards. Nothing here needs the addon or a driver, so it serves every backend.
export { detectJetson, type Jetson } from './jetson/board.ts';
export { type EnergyMeter, openEnergyMeter } from './jetson/energy.ts';
export { type SystemFiles, systemFiles } from './jetson/system-files.ts';

// Jetson boards. Nothing here needs the addon or a driver, so it serves every backend.
export { detectJetson } from './jetson/board.ts';
export { type EnergyMeter, openEnergyMeter } from './jetson/energy.ts';
export { systemFiles } from './jetson/system-files.ts';

// Finds the rows that each row is measured against: its f32 baseline, and the peers.
import { groupBy, leastBy, remember } from './collections.ts';
import { baselineOf, inputKey, isPeer, paramsKey, processorOf, unfusedMark } from './identity.ts';
import { speedRatio, trimmedSpread } from './pairing.ts';
import { isTimed, type Report, type ReportRow, type Speedup, type TimedRow } from './report.ts';
import { combine, intervalAround, spreadOf } from './statistics.ts';

/**
 * `bench` stops sampling when an interval is narrow, which favours those that are narrow by luck.
 * So a paired interval is computed for 98%, and then holds the true ratio at least 95% of the time.
 */
const pairedTail = 0.01;

function pairedInterval(ratio: number, logRatios: readonly number[]) {
  return logRatios.length > 1 && intervalAround(ratio, trimmedSpread(logRatios), pairedTail);
}

function unpairedInterval(ratio: number, row: TimedRow, other: TimedRow) {
  const [ours, theirs] = [spreadOf(row), spreadOf(other)];
  return ours && theirs && intervalAround(ratio, combine(ours, theirs));
}

export function speedup(row: TimedRow, other: TimedRow): Speedup {
  const { ratio, logRatios } = speedRatio(row, other);
  const interval = logRatios
    ? pairedInterval(ratio, logRatios)
    : unpairedInterval(ratio, row, other);
  const unfused = other.variant.endsWith(unfusedMark) && { unfused: true as const };
  return { ratio, ...interval, backend: other.backend, workload: other.workload, ...unfused };
}

export const fastest = <T extends TimedRow>(rows: readonly T[]) =>
  leastBy(rows, ({ medianNs }) => medianNs);

const sortedKeys = ({ params }: ReportRow) => Object.keys(params).sort();

/**
 * Looks up rows of one workload that did the same work as a given row. Rows of that very workload
 * agree on all parameters; rows of a baseline agree on all that both workloads have.
 */
function sameWorkFinder(candidates: TimedRow[]): (row: TimedRow) => TimedRow[] {
  const layouts = [...groupBy(candidates, (row) => JSON.stringify(sortedKeys(row))).values()].map(
    (rows) => ({
      rows,
      keys: sortedKeys(rows[0]),
      indexes: new Map<string, Map<string, TimedRow[]>>(),
    }),
  );
  return (row) =>
    layouts.flatMap(({ rows, keys, indexes }) => {
      const shared = keys.filter((key) => Object.hasOwn(row.params, key));
      const all = Math.max(keys.length, Object.keys(row.params).length);
      const needed = rows[0].workload === row.workload ? all : Math.min(all, 1);
      if (shared.length < needed) return [];
      const index = remember(indexes, JSON.stringify(shared), () =>
        groupBy(rows, ({ params }) => paramsKey(params, shared)),
      );
      return index.get(paramsKey(row.params, shared)) ?? [];
    });
}

/** Rows are compared only within one machine, thread count, kind of device and input. */
function comparableRowFinder(rows: TimedRow[], scopeOf: (row: TimedRow) => unknown[]) {
  const keyOf = (row: TimedRow, workload: string) =>
    [row.machine, row.threads, row.deviceKind, inputKey(row), workload, ...scopeOf(row)].join('\0');
  const groups = groupBy(rows, (row) => keyOf(row, row.workload));
  const finders = new Map([...groups].map(([key, group]) => [key, sameWorkFinder(group)]));
  return (row: TimedRow, workload: string) => finders.get(keyOf(row, workload))?.(row) ?? [];
}

/** Names the device that a row ran on. A browser and Node may each find another WebGPU adapter. */
function deviceNamer({ machines }: Report): (row: TimedRow) => string {
  const keyOf = (machine: string, { backend, runtime }: Pick<ReportRow, 'backend' | 'runtime'>) =>
    [machine, backend, runtime].join('\0');
  const names = new Map<string, string>();
  for (const { label, devices } of machines) {
    for (const device of devices) {
      const { vendor, architecture } = device.details ?? {};
      const processor = processorOf(device);
      const name = processor === 'webgpu' ? [processor, vendor, architecture] : [processor];
      names.set(keyOf(label, device), name.filter(Boolean).join(' '));
    }
  }
  return (row) => remember(names, keyOf(row.machine, row), () => processorOf(row));
}

const roundsF32 = ({ arithmetic }: TimedRow) => arithmetic === 'bf16' || arithmetic === 'tf32';

const onWasm = ({ backend }: TimedRow) => /wasm|-web$/.test(backend);

/** WebAssembly is held against WebAssembly, and f32 against f32, where there is such a peer. */
function peersOfKind(row: TimedRow, peers: TimedRow[]): TimedRow[] {
  const alike = peers.filter(
    (peer) => (!onWasm(row) || onWasm(peer)) && (row.arithmetic !== 'f32' || !roundsF32(peer)),
  );
  return alike.length > 0 ? alike : peers;
}

/** Fills in each row's speed-ups. Where several rows qualify, the fastest is the one to beat. */
export function addSpeedups(report: Report): void {
  const timed = report.rows.filter(isTimed);
  const onSameBackend = comparableRowFinder(timed, (row) => [
    row.backend,
    row.runtime,
    isPeer(row) ? '' : row.variant,
  ]);
  /** A peer does every method's work in floats, so it gains nothing over f32. */
  const ownBaselineOf = (row: TimedRow) => {
    const params = { ...row.params, ...row.baselineParams };
    if (isPeer(row) || paramsKey(params) === paramsKey(row.params)) return undefined;
    return fastest(onSameBackend({ ...row, params }, row.workload));
  };
  const deviceOf = deviceNamer(report);
  const amongPeers = comparableRowFinder(timed.filter(isPeer), (row) => [deviceOf(row)]);
  for (const row of timed) {
    const baseline = baselineOf(row);
    const f32 = row.baselineParams
      ? ownBaselineOf(row)
      : baseline === row.workload
        ? undefined
        : fastest(onSameBackend(row, baseline));
    if (f32) {
      row.overF32 = speedup(row, f32);
      row.f32HeldBytes = f32.heldBytes;
    }
    if (isPeer(row)) continue;
    const direct = groupBy(amongPeers(row, row.workload), ({ backend }) => backend);
    const inF32 = groupBy(amongPeers(row, baseline), ({ backend }) => backend);
    const peers = [...new Map([...inF32, ...direct]).values()].flatMap(
      (same) => fastest(same) ?? [],
    );
    const best = fastest(peersOfKind(row, peers));
    if (!best) continue;
    row.overPeers = peers.map((peer) => speedup(row, peer)).sort((a, b) => a.ratio - b.ratio);
    row.overPeer = speedup(row, best);
  }
}

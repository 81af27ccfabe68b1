import type { Device } from './device.ts';
import type { Command, Recording } from './recording.ts';
import type { Tensor } from './tensor.ts';

/** Recording slows a step down, so after so many runs without a script it is left alone. */
const maxRecordings = 8;

interface Run {
  readonly recording: Recording;
  readonly position: number;
}

/** A run that stands for those at the positions from `first` to `last`. */
interface Script extends Run {
  /** For each command, what each position adds to its integers. Undefined if none changes. */
  readonly slopes: readonly (readonly number[] | undefined)[];
  readonly first: number;
  readonly last: number;
}

const isAlike = ({ identity }: Command, other: Command) =>
  identity.length === other.identity.length &&
  identity.every((part, index) => Object.is(part, other.identity[index]));

/** Undefined unless the runs differ only in integers that grow in proportion to the position. */
function scriptOf(runs: readonly Run[]): Script | undefined {
  const [run, ...earlier] = runs;
  const { commands } = run.recording;
  if (earlier.some(({ recording }) => recording.commands.length !== commands.length))
    return undefined;
  const positions = new Set(runs.map(({ position }) => position));
  const isFixed = positions.size === 1;
  // Any two points lie on a line.
  if (!isFixed && positions.size < runs.length) return undefined;
  let last = isFixed ? run.position : Infinity;
  const slopes = [];
  for (const [index, command] of commands.entries()) {
    const olds = earlier.map(({ recording }) => recording.commands[index]);
    if (!olds.every((old) => isAlike(command, old))) return undefined;
    const own = command.integers.map((value, at) =>
      isFixed ? 0 : (value - olds[0].integers[at]) / (run.position - earlier[0].position),
    );
    for (const [at, slope] of own.entries()) {
      const value = command.integers[at];
      const fits = (old: Command, age: number) =>
        old.integers[at] === value + slope * (earlier[age].position - run.position);
      if (!Number.isInteger(slope) || slope < 0 || !olds.every(fits)) return undefined;
      if (slope > 0) last = Math.min(last, run.position + (command.limits[at] - value) / slope);
    }
    slopes.push(own.some(Boolean) ? own : undefined);
  }
  return { ...run, slopes, first: Math.min(...positions), last };
}

/**
 * A step that runs again and again, such as one of decoding. Once three runs have queued the same
 * work, later ones queue that work again and run none of the step's JavaScript, but for what it
 * passes to `Device.everyTime`.
 *
 * So the work may depend on tensors' contents and on the position alone. The position may reach
 * it only through integer scalars, uploaded indices and the steps of random sources, each of which
 * is a multiple of the position plus a constant.
 * @internal
 */
export class Replay<Result extends Tensor | undefined> {
  #result?: Result;
  /** The latest first. */
  #runs: Run[] = [];
  #script?: Script;
  #recordings = 0;

  /** `onReplay` does on the host whatever `work` would have done there. */
  constructor(
    private readonly device: Device,
    private readonly work: () => Result,
    private readonly onReplay: () => void,
  ) {}

  /** Queues the step. Its result, which `work` must make anew, lasts until the next run. */
  run(position: number): Result {
    const script = this.#script;
    const fits = script && position >= script.first && position <= script.last;
    if (!fits || !script.recording.isIntact) return this.#runPlainly(position);
    const { commands } = script.recording;
    const distance = position - script.position;
    this.device.checkOpen();
    this.device.scope(() => {
      for (let index = 0; index < commands.length; index++) {
        const command = commands[index];
        command.issue(
          script.slopes[index]?.map((slope, at) => command.integers[at] + slope * distance),
        );
      }
    });
    this.onReplay();
    return this.#result as Result;
  }

  /** Frees what it holds. A later run starts afresh. */
  dispose(): void {
    this.#script?.recording.release();
    this.#result?.dispose();
    this.#script = this.#result = undefined;
    this.#runs = [];
  }

  #runPlainly(position: number): Result {
    const { device } = this;
    const earlier = this.#runs.slice(0, 2);
    this.dispose();
    const step = () => (this.#result = device.keep(device.scope(this.work)));
    if (this.#recordings++ >= maxRecordings) return step();
    const [result, recording] = device.record(step);
    if (recording.spoiled) return result;
    const runs = [{ recording, position }, ...earlier];
    const script = runs.length === 3 ? scriptOf(runs) : undefined;
    if (script && recording.hold(result)) [this.#script, this.#recordings] = [script, 0];
    else this.#runs = runs;
    return result;
  }
}

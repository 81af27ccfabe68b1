import { type Planner, type Step, unbound, workgroupsFor } from '../step.ts';
import search from '../wgsl/search.wgsl?raw';
import source from './sort.wgsl?raw';

const firstRun = 64;
const ways = 4;

/**
 * Sorts the words of `input` as unsigned integers, and names the scratch that then holds them and
 * their places. With `floatOrder` they are floats instead, and their places go to that operand.
 */
export function sortSteps(input: string, length: number, floatOrder?: string) {
  const steps: Step[] = [];
  let sorted = { keys: input, order: unbound };
  for (let run = 0, next = firstRun; run < length; [run, next] = [next, next * ways]) {
    const side = steps.length % 2;
    const [keys, order] = [`keys${side}`, `order${side}`];
    const target = { keys, order: next >= length && floatOrder ? floatOrder : order };
    steps.push({
      sources: [search, source],
      entry: run === 0 ? 'sortRuns' : 'mergeRuns',
      constants: { FIRST_RUN: firstRun, WAYS: ways },
      params: { length, run, floats: floatOrder !== undefined },
      bind: { ...sorted, nextKeys: target.keys, nextOrder: target.order },
      scratch: steps.length < 2 ? { [keys]: 4 * length, [order]: 4 * length } : {},
      workgroups: workgroupsFor(length),
    });
    sorted = target;
  }
  return { steps, sorted };
}

export const sort: Planner<'sort'> = ({ length }) => sortSteps('x', length, 'indices').steps;

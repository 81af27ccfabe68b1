import type { Device } from '@lowbit/core';
import { tasks } from '@lowbit/tasks';
import type { Experiment, Task } from '@lowbit/tasks/task';
import { type RunOptions, type RunResult, runTraining } from '@lowbit/tasks/train/run';

/** As `lowbit train`, but it gives the trained model and its data too. */
export async function trainAndKeep(device: Device, options: RunOptions) {
  const task = tasks[options.task];
  let experiment!: Experiment;
  const kept: Task = {
    ...task,
    prepare: async (context) => (experiment = await task.prepare(context)),
  };
  const result = await runTraining(device, { ...options, moreTasks: { [options.task]: kept } });
  return { result: result as RunResult, experiment };
}

import { cnnTask, mlpTask } from './classify.ts';
import { gptTask } from './gpt.ts';
import type { Task } from './task.ts';

export const tasks: Readonly<Record<string, Task>> = {
  mlp: mlpTask,
  cnn: cnnTask,
  gpt: gptTask,
};

import { cnnTask, mlpTask, resnetTask } from './classify.ts';
import { nodeTask } from './classify-nodes.ts';
import { gptTask } from './gpt.ts';
import type { Task } from './task.ts';

export const tasks: Readonly<Record<string, Task>> = {
  mlp: mlpTask,
  cnn: cnnTask,
  resnet: resnetTask,
  gpt: gptTask,
  gcn: nodeTask('gcn', 'a graph convolutional network'),
  gat: nodeTask('gat', 'a graph attention network'),
  sage: nodeTask('sage', 'GraphSAGE'),
  gin: nodeTask('gin', 'a graph isomorphism network'),
};

import { inferenceWorkloads } from './inference.ts';
import { trainStep } from './train-step.ts';

export const modelWorkloads = [trainStep, ...inferenceWorkloads];

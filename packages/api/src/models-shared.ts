export type {
  Classifier,
  ClassifierInputs,
  LanguageModel,
  LoadModelOptions,
  LoadProgress,
  Message,
  Model,
  SourceOptions,
  Tokenizer,
} from '@lowbit/models/shared';
export { evaluate, type EvaluateOptions, type Evaluation } from '@lowbit/tasks/eval/evaluate';
export { generate, type GenerateOptions, type Generation } from '@lowbit/tasks/generate/generate';

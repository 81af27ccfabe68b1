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
export { generate, type GenerateOptions, type Generation } from '@lowbit/tasks/generate/generate';

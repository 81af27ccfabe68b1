// All that is the same in Node and in a browser.
export { buildModel } from './build.ts';
export type { LoadProgress, SourceOptions } from './files.ts';
export type { LoadModelOptions } from './load.ts';
export type { Classifier, ClassifierInputs, LanguageModel, Model } from './model.ts';
export type { Message, Tokenizer } from './tokenizer.ts';

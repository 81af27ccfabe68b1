// For Node. Code that must run in a browser too takes its values from `shared.ts`.
import { loaders } from './load.ts';
import { openLocalFiles } from './local-files.ts';

export const { loadModel, loadTokenizer } = loaders(openLocalFiles);
export { saveAdapter, saveModel } from './save.ts';
export * from './shared.ts';

import { loaders } from './load.ts';
import { openWebFiles } from './web-files.ts';

export const { loadModel, loadTokenizer } = loaders(openWebFiles);
export * from './shared.ts';

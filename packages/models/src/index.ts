// For Node. Code that must run in a browser too takes its values from `shared.ts`.
import { loaders } from './load.ts';
import { openLocalFiles } from './local-files.ts';

const local = loaders(openLocalFiles);

/**
 * A model in evaluation mode, from a folder in Hugging Face's layout, a name on its hub or a URL.
 * An adapter's folder gives its base model with the adapter on it.
 */
export const loadModel = local.loadModel;

/** A model's tokenizer, from the sources that {@link loadModel} takes. */
export const loadTokenizer = local.loadTokenizer;

export { saveAdapter, saveModel } from './save.ts';
export * from './shared.ts';

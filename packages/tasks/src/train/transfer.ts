// Starts a classifier from the weights of an earlier run.
import { badInput, LowbitError } from '@lowbit/core';
import { openSafetensors } from '@lowbit/io/tensor-file';
import { type Module, productLayersOf } from '@lowbit/nn';

/**
 * Loads all weights and the norms' statistics from a checkpoint or a state dict, but for the last
 * layer's, which is left to learn the new classes. Call it before the layers get a recipe.
 */
export async function loadAllButHead(model: Module, path: string): Promise<void> {
  const file = await openSafetensors(path);
  const [head] = productLayersOf(model).slice(-1)[0];
  const own = await model.stateDict();
  const tensors = { ...own.tensors };
  const misfit = (reason: string) =>
    badInput(
      `${path} does not fit: ${reason}. It must come from the same network, and from an optimizer that keeps float weights`,
    );
  for (const name of Object.keys(tensors)) {
    if (!file.entries.has(name)) throw misfit(`it lacks the tensor ${name}`);
    if (!name.startsWith(`${head}.`)) tensors[name] = await file.read(name);
  }
  try {
    model.loadStateDict({ tensors });
  } catch (error) {
    throw error instanceof LowbitError ? misfit(error.message.replace(/^.*?fit: /, '')) : error;
  }
}

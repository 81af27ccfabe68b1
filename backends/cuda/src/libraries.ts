// Where NVIDIA's libraries may be.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';

/** Where each Python that can be run keeps its packages. */
function pythonFolders(): string[] {
  const { LOWBIT_PYTHON } = process.env;
  const script = 'import sys; print(*sys.path, sep="\\n")';
  return [...(LOWBIT_PYTHON ? [LOWBIT_PYTHON] : []), 'python3', 'python'].flatMap((python) => {
    const { stdout } = spawnSync(python, ['-c', script], { encoding: 'utf8', timeout: 10_000 });
    return stdout ? stdout.split('\n').filter(Boolean) : [];
  });
}

/**
 * The loader's and a toolkit's copies of files with these names, then those that pip installs with
 * PyTorch, in the folder `wheel` before CUDA 13. Python runs only if need be.
 */
export function* libraryCandidates(names: readonly string[], wheel: string): Iterable<string> {
  const { CUDA_HOME, CUDA_PATH, CONDA_PREFIX } = process.env;
  const toolkits = [CUDA_HOME, CUDA_PATH, '/usr/local/cuda', CONDA_PREFIX].filter(Boolean);
  const folders = toolkits.flatMap((folder) => [`${folder}/lib64`, `${folder}/lib`]);
  for (const name of names) yield* [name, ...folders.map((folder) => `${folder}/${name}`)];
  const wheels = pythonFolders().flatMap((folder) =>
    ['cu13', wheel].map((each) => `${folder}/nvidia/${each}/lib`),
  );
  yield* names.flatMap((name) => wheels.map((folder) => `${folder}/${name}`)).filter(existsSync);
}

// Gives every workspace its Nx targets. Nx loads this file without a TypeScript loader.
import { existsSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';

/** @typedef {import('nx/src/config/workspace-json-project-json').ProjectConfiguration} Project */

/**
 * ESLint takes its types from the tsconfig.json of the folder that it runs in.
 * @param {string} root
 */
const lint = (root) => ({
  executor: 'nx:run-commands',
  options: {
    commands: [
      `cd ${root} && eslint . --ignore-pattern "test/"`,
      `prettier --check ${root} "!${root}/test"`,
    ],
  },
});

/**
 * A workspace's tests are a project of their own. They may import any workspace, which would
 * otherwise put cycles in the graph that module boundaries are held to.
 * @param {string} root
 * @param {string} workspaceRoot
 * @returns {Project[]}
 */
function projectsOf(root, workspaceRoot) {
  const tests = `${root}/test`;
  const source = {
    root,
    targets: { typecheck: { command: `tsc -p ${root}` }, lint: lint(root) },
  };
  if (!existsSync(join(workspaceRoot, tests))) return [source];
  const targets = { test: { command: `vitest run --project quick ${tests}/` }, lint: lint(tests) };
  return [source, { root: tests, name: `${basename(root)}-test`, targets }];
}

/** @type {import('nx/src/project-graph/plugins').CreateNodes} */
export const createNodes = [
  '{packages/*,backends/*,benchmarks,reports}/package.json',
  (manifests, _, { workspaceRoot }) =>
    manifests.map((manifest) => {
      const projects = projectsOf(dirname(manifest), workspaceRoot);
      return [manifest, { projects: Object.fromEntries(projects.map((one) => [one.root, one])) }];
    }),
];

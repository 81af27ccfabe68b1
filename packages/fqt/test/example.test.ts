import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { expect, it } from 'vitest';

it('runs the example recipe against the built package', () => {
  const example = fileURLToPath(
    new URL('../../../examples/custom-recipe/ternary.mjs', import.meta.url),
  );
  const output = execFileSync(process.execPath, [example], { encoding: 'utf8' });
  // Only dx goes through the ternary weights, so only it is far from the exact gradient.
  expect(output).toMatch(/dx: variance 0\.0\d+, squared bias 0\.[23]\d+/);
  expect(output).toMatch(/dw: variance 0\.0\d+, squared bias 0\.000\d/);
});

// Subgroup matrices in plain WGSL, in the shape that NVIDIA's have, for an adapter that has none.
import { watchedGpu } from './adapter.ts';

const lanes = 32;
const shape = { M: 16, N: 16, K: 32 };

// Two lanes have each row of a left matrix, and half of that row of sums each. A right matrix is only
// its place and pitch, since the shaders never write over one before they have used it.
const standIn = `
  alias Left = array<vec4u, 2>;
  alias Right = vec2u;
  alias Sums = array<vec4u, 2>;

  var<private> standInLane: u32;

  fn standInLeft(at: u32, pitch: u32) -> Left {
    return Left(slots[at + standInLane / 2 * pitch], slots[at + standInLane / 2 * pitch + 1]);
  }

  fn standInStore(at: u32, sums: Sums, pitch: u32) {
    let own = at + standInLane / 2 * pitch + standInLane % 2 * 2;
    slots[own] = sums[0];
    slots[own + 1] = sums[1];
  }

  fn standInProduct(left: Left, right: Right, earlier: Sums) -> Sums {
    var sums = earlier;
    for (var i = 0u; i < 64; i++) {
      let words = slots[right.x + (standInLane % 2 * 8 + i / 8) * right.y + i / 4 % 2];
      sums[i / 32][i / 8 % 4] += bitcast<u32>(dot4(left[i / 4 % 2][i % 4], words[i % 4]));
    }
    return sums;
  }`;

function withoutMatrices(code: string): string {
  if (!code.includes('subgroup_matrix')) return code;
  return (
    code
      .replace(/^.*subgroup_matrix.*$/gm, '')
      .replace('subgroupMatrixLoad<Left, row_major>(&slots, ', 'standInLeft(')
      .replace('subgroupMatrixLoad<Right, col_major>(&slots, ', 'Right(')
      .replace('subgroupMatrixStore<row_major>(&slots, ', 'standInStore(')
      .replaceAll('subgroupMatrixMultiplyAccumulate', 'standInProduct')
      .replace(/fn dispatched.*/, `$& standInLane = lane % ${lanes};`) + standIn
  );
}

/** The real WebGPU, which claims subgroup matrices. `rewrite` is all that stands behind the claim. */
export function gpuWithMatrices(info: object = {}, rewrite = withoutMatrices): Promise<GPU> {
  const subgroupMatrixConfigs = [{ componentType: 'i8', resultComponentType: 'i32', ...shape }];
  const claims = { subgroupMinSize: lanes, subgroupMaxSize: lanes, subgroupMatrixConfigs };
  const tamper = (device: GPUDevice) => {
    const create = device.createShaderModule.bind(device);
    device.createShaderModule = ({ code }) => create({ code: rewrite(code) });
  };
  return watchedGpu(tamper, { ...claims, ...info }, ['chromium-experimental-subgroup-matrix']);
}

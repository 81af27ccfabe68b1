import { describe, expect, it } from 'vitest';
import { readModules, signaturesIn } from '../src/sources.ts';
import { targetsFor } from '../src/targets.ts';

describe('signatures', () => {
  const kernel = (fields: string) => `struct Add {\n${fields}\n};\nKERNEL(add, Add, 128, 2) {}`;

  it('lays out parameters as C++ does', () => {
    const fields = 'u32 length;  // u32 commented;\n const float* x;\n float scale;';
    expect(signaturesIn(kernel(fields))).toEqual([
      {
        name: 'add',
        threads: 128,
        sharedBytes: 0,
        bytes: 24,
        fields: [
          { name: 'length', type: 'u32', offset: 0 },
          { name: 'x', type: 'pointer', offset: 8 },
          { name: 'scale', type: 'float', offset: 16 },
        ],
      },
    ]);
  });

  it('gives each element of an array a field', () => {
    expect(signaturesIn(kernel('Divisor shape[2];\n void* y[1];'))[0].fields).toEqual([
      { name: 'shape', type: 'Divisor', offset: 0, index: 0 },
      { name: 'shape', type: 'Divisor', offset: 12, index: 1 },
      { name: 'y', type: 'pointer', offset: 24, index: 0 },
    ]);
  });

  it('aligns tensor maps, and reads the shared memory of a large kernel', () => {
    const source =
      'struct Add {\nu32 n;\nTensorMap x;\nu32 m;\n};\nLARGE_KERNEL(add, Add, 384, 1, 200) {}';
    expect(signaturesIn(source)).toMatchObject([
      {
        sharedBytes: 204_800,
        bytes: 256,
        fields: [{ offset: 0 }, { offset: 64 }, { offset: 192 }],
      },
    ]);
  });

  it.each(['u32 rows, cols;', 'u64 length;', 'u32 shape[axes];'])(
    'refuses the field %s',
    (field) => {
      expect(() => signaturesIn(kernel(field))).toThrow(
        'is not one pointer, u32, float, Divisor or TensorMap',
      );
    },
  );

  it('finds no kernel name twice', () => {
    const names = readModules().flatMap(({ kernels }) => kernels.map(({ name }) => name));
    expect(names).toContain('gemmInt8Large');
    expect(new Set(names).size).toBe(names.length);
  });

  it('finds inline PTX in two headers alone', () => {
    const files = readModules().flatMap((module) => [...module.files]);
    const withPtx = files.filter(([, text]) => /\basm\b/.test(text)).map(([name]) => name);
    expect(new Set(withPtx)).toEqual(new Set(['hopper.cuh', 'instructions.cuh']));
  });
});

describe('the choice of a packed cubin', () => {
  it.each([
    [72, 11_040, ['72/11']],
    [75, 13_000, ['75/11']],
    [87, 11_040, ['87/11', '86/11', '80/11']],
    [87, 12_060, ['87/12', '87/11', '86/11', '80/11']],
    [89, 12_000, ['89/11', '86/11', '80/11']],
    [90, 11_080, []],
    [103, 13_000, ['100/12']],
    [110, 13_000, ['110/13']],
    [121, 13_000, ['120/12']],
    [130, 14_000, []],
  ])('for sm_%i under driver %i is %j', (arch, driver, expected) => {
    const chosen = targetsFor(arch, driver).map((target) => `${target.arch}/${target.generation}`);
    expect(chosen).toEqual(expected);
  });
});

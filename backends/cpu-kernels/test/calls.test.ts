// A call is a bare list of numbers, so nothing but this holds TypeScript's order to Rust's.
import { allCases } from '@lowbit/conformance/ops/index';
import {
  attentionPrecisions,
  codeTableNames,
  decompositionOf,
  featureTypes,
  floatTypes,
  type KernelSpec,
  operandsOf,
  operations,
  ropePairs,
  scalarNamesOf,
  stateFormats,
  updateRules,
} from '@lowbit/core';
import { expect, test } from 'vitest';
import type { Field } from '../src/call.ts';
import { encoders } from '../src/ops/index.ts';
import { declarationOf, declarations, rustOps } from './rust-declarations.ts';

/** `kv_heads`, `kvHeads` and `KvHeads` are one name. */
const plain = (name: string) => name.toLowerCase().replace(/[^a-z\d]/g, '');

/** Operands and scalars that go by other names in Rust, as `op.path=name`. */
const renamed = [
  /\.(\w+)\.(data|codes|values)=\1$/,
  /^encoding-gemm\.encoding\.encoded\.(codes=a|scales=scale)$/,
  /^lpmm-step\.(weights\.codes=param|weights\.scales=paramScales|rounding\.key\.(\d)=wKey\2)$/,
  /^smmf-step\.(m\.(beta|gain)=\2[1]|v\.(beta|gain)=\3[2])$/,
  /^optimizer-step\.factors\.by_(row|col)=\1Factors$/,
  /\.program\.(constants\.(\d+)=c\2|inputs\.\d\.elements\.start=x\d)$/,
  /\.program\.keys\.(0\.0=key0|0\.1=key1|1\.0=key2|1\.1=key3)$/,
  /^paste-at\.y_offset=offset$/,
  /^map\.bounds\.\d=c\d+$/,
  /\.outputs\.(\d)\.(y=y\1|elements\.start=(y\1|x\d))$/,
];

/** Fields that share a name with the spec's, but are worked out from it. */
const derived = [
  /^hadamard-quantize\.quantizing\.encoded\.groups\.(rows|cols)$/,
  /^(center-quantize\.quantizing|(copy|optimizer-step)\.shape|(map|reduce)\.program)\./,
  /^(encoding-gemm\.product\.[ab]|lpmm-step\.grad)\.bits$/,
  /^(gather\.cols|unfold\.geometry\.channels|spmm\.(heads|cols)|ssd\.chunk)$/,
];

/** The spec's names for Rust's choices, where they differ. */
const specNames = { scaling: 'scales', grad_type: 'grad' };

/** Pairs each field of a call with the leaf of the op's struct that Rust reads it into. */
function* leavesOf(type: string, file: string, path: string[], fields: Field[]) {
  const array = /^\[(.*); (\d+)\]$/.exec(type);
  const item = array?.[1] ?? /^List<(.*), \w+>$/.exec(type)?.[1];
  if (item) {
    const count = Number(array ? array[2] : fields.shift());
    for (let i = 0; i < count; i++) yield* leavesOf(item, file, [...path, `${i}`], fields);
    return;
  }
  const declared = /^[A-Z]\w*$/.test(type) ? declarationOf(type, file) : undefined;
  if (!declared?.fields) yield { path, type, variants: declared?.variants, field: fields.shift() };
  for (const [name, inner] of declared?.fields ?? [])
    yield* leavesOf(inner, declared.file, [...path, name], fields);
}

/** The spec's value under the name of a leaf, from the innermost part that the path names. */
function specValue(spec: KernelSpec, path: string[]): unknown {
  let scope = { ...spec, ...spec.format };
  for (const name of path.slice(1, -1))
    if (typeof scope[name] === 'object') scope = { ...scope[name] };
  const leaf = path.at(-1);
  const key = Object.keys(scope).find((name) => plain(name) === plain(specNames[leaf] ?? leaf));
  return key && scope[key];
}

function isNamed(path: string[], name: string): boolean {
  const own = path.slice(path.findLastIndex((part) => !/^\d+$/.test(part))).join('');
  const spellings = ['', ...path.slice(1, -1)].map((owner) => plain(owner + own));
  return (
    spellings.includes(plain(name)) || renamed.some((it) => it.test(`${path.join('.')}=${name}`))
  );
}

function faultsOf(spec: KernelSpec, fields: Field[]): string[] {
  const { type: struct, file } = rustOps[Object.keys(encoders).indexOf(spec.op)];
  const [operands, scalars] = [Object.keys(operandsOf(spec)), scalarNamesOf(spec)];
  const unsent = [...operands, ...scalars].filter((name) => !fields.includes(name));
  const faults: string[] = [];
  const rest = [...fields];
  for (const { path, type, variants, field } of leavesOf(struct, file, [spec.op], rest)) {
    const isPointer = type.startsWith('Ptr<');
    const wanted = derived.some((it) => it.test(path.join('.')))
      ? undefined
      : specValue(spec, path);
    let right: boolean;
    if (typeof field === 'string')
      right = isNamed(path, field) && !(isPointer ? scalars : operands).includes(field);
    else if (isPointer) right = field === 0 || ArrayBuffer.isView(field);
    else if (typeof field !== (type === 'bool' ? 'boolean' : 'number')) right = false;
    else if (!variants) right = typeof wanted !== typeof field || wanted === field;
    else if (typeof wanted !== 'string') right = field in variants;
    else right = plain(variants[field] ?? '') === plain(wanted);
    if (!right) faults.push(`${path.join('.')}: ${type} gets ${String(field)}`);
  }
  if (rest.length > 0) faults.push(`${spec.op} has ${rest.length} fields too many`);
  // The driver reads a gate itself, and a program's unread inputs are left out.
  for (const name of unsent.filter((name) => !/^(gate|x\d)$/.test(name)))
    faults.push(`${spec.op} is never sent ${name}`);
  return faults;
}

test('each op has the number of its Rust module', () => {
  const shared = { paste: 'copy', 'paste-at': 'copy', 'attention-forward': 'attention' };
  const modules = Object.keys(encoders).map((op) => plain(shared[op] ?? op));
  expect(rustOps.map(({ number, module }) => [number, plain(module)])).toEqual([
    ...modules.entries(),
  ]);
});

test.each([
  ['FeatureType', featureTypes],
  ['FloatType', floatTypes],
  ['Operation', operations],
  ['Pairs', ropePairs],
  ['Precision', attentionPrecisions],
  ['RuleName', updateRules],
  ['State', stateFormats],
  ['TableName', codeTableNames],
])("the choices of %s are in Rust's order", (name, choices) => {
  const { variants } = declarations.find((declared) => declared.name === name);
  expect(variants.map(plain)).toEqual(choices.map(plain));
});

test('every field of every call is where Rust reads it', () => {
  const specs = new Map(allCases().map(({ spec }) => [JSON.stringify(spec), spec]));
  const faults = [...specs.values()]
    .filter(({ op }) => op in encoders)
    .flatMap((spec) => {
      try {
        return faultsOf(spec, encoders[spec.op](spec));
      } catch (error) {
        if (error.code === 'unsupported' && decompositionOf(spec)) return [];
        throw error;
      }
    });
  expect([...new Set(faults)]).toEqual([]);
});

test.each([
  ['two sizes', [2, 4, 3, 'x', 'y'], ['center.rows: usize gets 4', 'center.cols: usize gets 3']],
  ['two operands', [2, 3, 4, 'y', 'x'], ['center.x: Ptr<f32> gets y', 'center.y: Ptr<f32> gets x']],
  ['a field too many', [2, 3, 4, 'x', 'y', 0], ['center has 1 fields too many']],
])('a call that is wrong in %s is found', (_, fields, faults) => {
  expect(faultsOf({ op: 'center', batch: 2, rows: 3, cols: 4 }, fields)).toEqual(faults);
});

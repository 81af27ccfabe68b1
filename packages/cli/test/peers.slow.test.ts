import { expect, it } from 'vitest';
import { workspace } from './lowbit.ts';

const { lowbit, resultsIn } = workspace();

it('installs the peers from npm, and each does the same work on two threads', async () => {
  const sizes =
    'm=70 n=130 k=100 prepacked=true,false heads=4 kvHeads=2 seq=33 keys=70 causal=true'.split(' ');
  const words = [
    'bench',
    'gemm/f32',
    'gemm/int8',
    'fqt/f32',
    'attention/f32',
    '--backend',
    'reference',
    '--threads',
    '2',
    '--peers',
  ];
  const { stderr } = await lowbit([...words, ...sizes.flatMap((size) => ['--set', size])], {
    LOWBIT_PYTHON: 'no-python',
  });
  const rows = resultsIn('lowbit-results').results.filter(({ backend }) =>
    /onnx|tfjs/.test(backend),
  );
  expect(rows, stderr).toHaveLength(13);
  expect(rows.filter(({ status, threads }) => status !== 'ok' || threads !== 2)).toEqual([]);
});

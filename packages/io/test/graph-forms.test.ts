// Graphs as other programs write them.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { readGraph } from '../src/graph-files.ts';

const root = mkdtempSync(join(tmpdir(), 'lowbit-graphs-'));
afterAll(() => rmSync(root, { recursive: true }));

const nodes = [0, 1, 2, 3, 4];
const pairs = [
  [0, 1],
  [0, 2],
  [0, 3],
  [2, 4],
  [3, 1],
  [3, 4],
];
const names = ['ann', 'bo', 'cy', 'di', 'ed'];
const lines = (head: string, rows: string[]) => `${head}${head && '\n'}${rows.join('\n')}\n`;
const edges = (head: string, row: (from: number, to: number, edge: number) => string) =>
  lines(
    head,
    pairs.map(([from, to], edge) => row(from, to, edge)),
  );
const perNode = (head: string, row: (node: number) => string) => lines(head, nodes.map(row));
const classOf = (node: number) => 'ny'[node % 2];
const links = (from: number) =>
  nodes.map((to) => Number(pairs.some(([a, b]) => a === from && b === to)));
const ends = [0, 1].map((end) => pairs.map((pair) => pair[end]));

const clean = {
  'edges.csv': edges('', (from, to) => `${from},${to}`),
  'labels.csv': perNode('', (node) => `${node},${classOf(node)}`),
};
const named = {
  'edges.csv': edges('person,friend', (from, to) => `${names[from]},${names[to]}`),
  'labels.csv': perNode('person,party', (node) => `${names[node]},${classOf(node)}`),
};

function read(files: Record<string, string | undefined>) {
  const folder = mkdtempSync(join(root, 'graph-'));
  for (const [name, text] of Object.entries<string | undefined>({ ...clean, ...files }))
    if (text !== undefined) writeFileSync(join(folder, name), text);
  return readGraph(folder);
}

const expected = {
  nodes: 5,
  sources: Int32Array.from(ends[0]),
  targets: Int32Array.from(ends[1]),
  labels: Int32Array.of(0, 1, 0, 1, 0),
};

test.each(
  Object.entries({
    NetworkX: edges('', (a, b) => `${a} ${b} {}`),
    'NetworkX with data': edges('', (a, b) => `${a} ${b} {'weight': 1.5, 'kind': 'a, b; c'}`),
    "NetworkX's adjacency list": '#x.py\n# GMT\n# \n0 1 2 3\n1\n2 4\n3 1 4\n4\n',
    "igraph's ncol": edges('', (a, b) => `${a} ${b} 0.5`),
    "R's write.csv": edges('"","from","to"', (a, b, edge) => `"${edge + 1}",${a},${b}`),
    "R's write.table": edges('"V1" "V2"', (a, b, edge) => `"${edge + 1}" ${a} ${b}`),
    SNAP: edges(
      '# Directed graph\n# Nodes: 5 Edges: 6\n# FromNodeId\tToNodeId',
      (a, b) => `${a}\t${b}`,
    ),
    "NumPy's header": edges('# target,source', (a, b) => `${b}.0e+00,${a}.0e+00`),
    Gephi: edges(
      'Source,Target,Type,Id,Label,Weight',
      (a, b, edge) => `${a},${b},Directed,${edge},,1.0`,
    ),
    'ids of edges': edges('id,a,b', (a, b, edge) => `${edge},${a},${b}`),
    'tabs and spaces': edges('', (a, b, edge) => `${a}${edge % 3 ? '\t' : '  '}${b}`),
    PyG: lines(
      '',
      ends.map((row) => row.join()),
    ),
    'PyG by NumPy': lines(
      '',
      ends.map((row) => row.map((id) => id.toExponential(18)).join(' ')),
    ),
    'PyG by pandas': lines(
      ',0,1,2,3,4,5',
      ends.map((row, end) => `${end},${row.join()}`),
    ),
    'named rows': `src,${ends[0].join()}\ndst,${ends[1].join()}`,
    'a matrix': perNode('', (node) => links(node).join()),
    'a matrix with weights': perNode('', (node) =>
      links(node)
        .map((bit) => bit * 2.5)
        .join(' '),
    ),
    'a matrix with a header': perNode(nodes.join(), (node) => links(node).join()),
    'a matrix by pandas': perNode(`,${nodes.join()}`, (node) => `${node},${links(node).join()}`),
  }),
)('edges: %s', async (_, text) => {
  expect(await read({ 'edges.csv': text })).toMatchObject(expected);
});

test.each<[string, Record<string, string | undefined>]>([
  ['names, under headers of any words', named],
  [
    'a header of two rows, with weights first',
    {
      ...named,
      'edges.csv': edges(
        'Values,,People\nw,person,friend',
        (a, b) => `0.5,${names[a]},${names[b]}`,
      ),
    },
  ],
  [
    'names and a matrix',
    {
      ...named,
      'edges.csv': perNode(
        `;${names.join(';')}`,
        (node) => `${names[node]};${links(node).join(';')}`,
      ),
    },
  ],
  [
    'an index beside names',
    {
      ...named,
      'labels.csv': perNode(',person,party', (node) => `${node},${names[node]},${classOf(node)}`),
    },
  ],
  ['a first label that looks like a heading', { 'labels.csv': '1,y\n0,n\n2,n\n3,y\n4,n\n' }],
  [
    'separators in labels',
    { 'labels.csv': perNode('', (node) => `${node},Action|${classOf(node)}`) },
  ],
  ['labels alone', { 'labels.csv': perNode('party', classOf) }],
  [
    'labels alone, and edges from 1',
    { 'labels.csv': perNode('', classOf), 'edges.csv': edges('', (a, b) => `${a + 1},${b + 1}`) },
  ],
  [
    "Gephi's nodes",
    {
      'labels.csv': undefined,
      'nodes.csv': perNode(
        'Id,Label,timeset,modularity_class',
        (node) => `${node},${names[node]},,${node % 2}`,
      ),
    },
  ],
  [
    "SNAP's targets",
    {
      'labels.csv': undefined,
      'git_target.csv': perNode(
        'id,name,ml_target',
        (node) => `${node},${names[node]},${node % 2}`,
      ),
    },
  ],
  [
    "OGB's names",
    {
      'edges.csv': undefined,
      'edge.csv': clean['edges.csv'],
      'num-edge-list.csv': '6',
      'edge-feat.csv': '1',
    },
  ],
])('labels: %s', async (_, files) => {
  expect(await read(files)).toMatchObject(expected);
});

test("PyG's masks are splits", async () => {
  const row = (node: number) => `${node % 2},${node < 3},${node === 3},${node === 4}`;
  const { splits } = await read({ 'labels.csv': perNode('y,train_mask,val_mask,test_mask', row) });
  expect(Object.values(splits).map((split) => [...split])).toEqual([[0, 1, 2], [3], [4]]);
});

const backwards = (head: string, row: (node: number) => string) =>
  perNode(head, (node) => row(4 - node));
const oneHot = (node: number) => `${1 - (node % 2)},${node % 2}`;

test.each(
  Object.entries({
    rows: perNode('', oneHot),
    'rows under a header': perNode('a,b', oneHot),
    'rows by pandas': perNode(',0,1', (node) => `${node},${oneHot(node)}`),
    'ids in another order': backwards(
      'a,b,node,label',
      (node) => `${oneHot(node)},${node},${classOf(node)}`,
    ),
    'ids with no header': backwards('', (node) => `${node},${oneHot(node)}`),
    text: perNode('id,colour', (node) => `${node},${['blue', 'red'][node % 2]}`),
    triplets: backwards('node_id,feature_id,value', (node) => `${node},${node % 2},1.0`),
    'triplets with no header': perNode('0,1,0', (node) => `${node},${node % 2},1`),
    pairs: perNode('node_id,feature_id', (node) => `${node},${node % 2}`),
    JSON: JSON.stringify(Object.fromEntries(nodes.map((node) => [node, [node % 2]]))),
  }),
)('features: %s', async (_, text) => {
  expect(await read({ 'features.csv': text })).toMatchObject({
    ...expected,
    features: { rows: 5, cols: 2, values: Float32Array.of(1, 0, 0, 1, 1, 0, 0, 1, 1, 0) },
  });
});

test.each<[Record<string, string>, string]>([
  [{ 'edges.csv': edges('src,dst,weight', (a, b) => `${a},${b},2`) }, 'not used: "weight"'],
  [{ 'edges.csv': `${clean['edges.csv']}4,9` }, 'edges but no row for 1 node, such as "9"'],
  [{ ...named, 'edges.csv': `${named['edges.csv']}#ai,bo` }, 'skipped as comments'],
  [{ 'edges.csv': edges('', (a, b) => `${a} ${b} {'weight': 2}`) }, 'in braces are not used'],
  [named, 'line 1 ("person party") is taken as the header'],
  [{ 'labels.csv': clean['labels.csv'].replace('4,n', '4,None') }, 'no label for 1 node'],
  [{ 'features.csv': 'a\n1\nNA\n3\n4\n5' }, "filled with the column's mean"],
  [{ 'features.csv': 'node,feature_id\n0,1' }, 'no entry for 4 nodes'],
])('%j has a note', async (files, note) => {
  expect((await read(files)).notes.join('\n')).toContain(note);
});

test.each<[Record<string, string>, string]>([
  [{ 'edges.csv': '0,1,2\n1,2,3' }, 'may be 2 weighted edges, or the sources and targets of 3'],
  [{ 'edges.csv': '0,1,2,3\n1,2,3' }, '4 sources have 3 targets'],
  [
    {
      'edges.csv': lines(
        '0,1,2,3,4,5',
        ends.map((row) => row.join()),
      ),
    },
    'neither edges nor an edge index',
  ],
  [{ 'edges.csv': '0,1,0\n'.repeat(6) }, 'is not square'],
  [{ 'edges.csv': '<?xml version="1.0"?>\n<graphml>' }, 'it is GraphML'],
  [{ 'edges.csv': 'graph [\n  node [\n' }, 'it is GML'],
  [{ ...named, 'edges.csv': clean['edges.csv'] }, 'no id is in both'],
  [{ ...named, 'edges.csv': `${named['edges.csv']}bo,NA` }, '"NA" is none'],
  [
    { 'labels.csv': perNode('id,age,party', (node) => `${node},3${node % 2},${classOf(node)}`) },
    'any of "age", "party" may hold',
  ],
  [
    { 'labels.csv': perNode('id,label', (node) => `${node},a${node ? '' : ',b'}`) },
    'line 2: the row has 3 values',
  ],
  [{ 'labels.csv': 'n\ny\n\ny\nn' }, 'line 3: with no column of ids, an empty line'],
  [{ 'labels.csv': perNode('', (node) => `${node},${node}.5`) }, 'is a fraction'],
  [{ 'labels.csv': '0,\n1,\n2,\n3,\n4,\n5,\n6,\n7,' }, 'it holds no classes'],
  [{ 'features.csv': perNode('0,1', oneHot) }, 'its first may be a header'],
  [{ 'features.csv': 'id,a\n0,1\n1,2' }, 'node "2" has no row in'],
  [{ 'features.csv': 'node,feature_id,value\n0,1,2\n0,1,3' }, 'has another value above'],
])('%j is refused', async (files, message) => {
  await expect(read(files)).rejects.toThrow(message);
});

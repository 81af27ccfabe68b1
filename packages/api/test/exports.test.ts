// Every public name. One that has been released stays for ever, so add to these lists on purpose.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';

const published: Record<string, string> = {
  '.': `
    LowbitError assign cast compute computeAll concat dequantize dispose errorMetrics gather
    hadamard lazy linear matmul mm normalValues openDevice permute prepack quantize reduce
    selectBackend slice uniform`,
  './attention': `
    KvCache Rope attention attentionError chooseAttentionMethod simulateAttention`,
  './fqt': `
    QuantizedBatchProduct QuantizedConv QuantizedLinear ampa ampaReductionRange ampaReport bhq
    blockInt8 coded daint8 diagnostics endStep exact hqLss int8 lbt lsqAblation measureGradients needed oneBit
    psq ptq qat recipeNamed recipeNames shiftQuant ternaryQat`,
  './graph': `
    DeviceGraph GraphNetwork TopGq TtEmbedding buildGraph chooseBits coreShapes edgeSoftmax
    fasterPerHead fetchRows inducedSubgraph linkLoss linkScores meanOfGraphs partitionOrder
    quantizingMatmul
    sampleNeighbours sddmm spmm stepReplicas withL2`,
  './models': `
    evaluate generate loadModel loadTokenizer saveAdapter saveModel`,
  './nn': `
    Attention attachKvCache setAttentionMethod
    BatchNorm Conv2d Dropout Embedding Gru Initializer L1BatchNorm L1LayerNorm LayerNorm Linear
    Lora Module Parameter Residual RmsNorm SelfAttention Sequential Trainer add addLora
    applyRope averagePool2d backward concat crossEntropy decodeCheckpoint dotProductAttention
    encodeCheckpoint flatten gather gelu linearCrossEntropy loadCheckpoint matmul maxPool2d mean
    meanSquaredError mergeLora mm mul operation permute quantizeLayers recompute relu reshape
    quantizeWeights restoreCheckpoint rmsNorm saveCheckpoint sigmoid silu slice softmax swiglu takeCheckpoint
    tanh
    Mamba2Block calibrateMamba2 quantizeMamba2 stampLayers`,
  './optim': `
    adaptedWeights adapterGradients angleError codeMaps cosineSchedule countChanges
    createArrayOptimizer createOptimizer integerWeights linearSchedule measureUnderflow
    mergeWeights normalizedError optimizerDefaults optimizerNames readStateDict scalarCodec
    splitWeights storeWeights ternaryAdapter vectorCodec weightsOf zerothOrderGradients`,
  './sequence': `
    Mamba2 Ssd Stamp StampKvCache StampLinear calibrateKlt errorBound optimalBits
    smoothingFactors sqnr`,
  './io': `
    openSafetensors readGraph readSafetensors writeSafetensors`,
  './backend': `
    codeTable operandsOf reference runConformance`,
  './bench': `
    compare defineConfig defineWorkload floatsOf onReference param uploadF32`,
};
const diagnostics = `
  distributionDistances groupingCost inverseDeviationErrors largeGradientErrors
  magnitudeWeightedError`;
const onlyInNode = ['loadCheckpoint', 'saveAdapter', 'saveCheckpoint', 'saveModel'];

const root = new URL('../../../', import.meta.url);
const { exports } = JSON.parse(readFileSync(new URL('package.json', root), 'utf8')) as {
  exports: Record<string, { default: string; browser?: string }>;
};

const load = (file: string) => import(new URL(file, root).href) as Promise<Record<string, object>>;
const namesIn = (module: object) => Object.keys(module).sort();
const words = (list: string) => list.trim().split(/\s+/).sort();

test('the package has these subpaths', () => {
  expect(namesIn(exports)).toEqual([...Object.keys(published), './package.json'].sort());
});

test.each(Object.keys(published))('%s has these names', async (subpath) => {
  const { default: node, browser } = exports[subpath];
  const names = words(published[subpath]);
  expect(namesIn(await load(node))).toEqual(names);
  if (browser)
    expect(namesIn(await load(browser))).toEqual(
      names.filter((name) => !onlyInNode.includes(name)),
    );
});

test('diagnostics has these names', async () => {
  expect(namesIn((await load(exports['./fqt'].default)).diagnostics)).toEqual(words(diagnostics));
});

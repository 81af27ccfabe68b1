export {
  exact,
  type Gradients,
  psq,
  ptq,
  qat,
  QuantizedLinear,
  type QuantizedLayerOptions,
  type Recipe,
  type StatQuantOptions,
  type StepContext,
} from '@lowbit/fqt';

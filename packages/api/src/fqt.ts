export {
  exact,
  type Gradients,
  psq,
  ptq,
  qat,
  QuantizedLinear,
  type QuantizedLinearOptions,
  type Recipe,
  type StatQuantOptions,
  type StepContext,
} from '@lowbit/fqt';

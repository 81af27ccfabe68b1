// For authors of backends: the driver interface, the kernel contracts and the conformance suite.
export {
  type CaseResult,
  type ConformanceOptions,
  type ConformanceReport,
  runConformance,
} from '@lowbit/conformance';
export {
  type Backend,
  codeTable,
  type Driver,
  type DriverKernel,
  type KernelSpec,
  type KernelTable,
  type OpenOptions,
  operandsOf,
  type Region,
  type Scalars,
  type SpecOf,
} from '@lowbit/core';
export { reference } from '@lowbit/reference';

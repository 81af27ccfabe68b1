export { readSafetensors, writeSafetensors } from '@lowbit/io/tensor-file';

// The parts that work on bytes, in any runtime. File access is in `files.ts` and `tensor-file.ts`.
export * from './safetensors.ts';
export * from './text.ts';

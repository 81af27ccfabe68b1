// The values that WebGPU fixes. Dawn does not define their globals, and a library should not.
export const bufferUsage = {
  mapRead: 0x1,
  copySource: 0x4,
  copyTarget: 0x8,
  uniform: 0x40,
  storage: 0x80,
  queryResolve: 0x200,
} as const;

export const computeStage = 0x4;
export const mapModeRead = 0x1;

// The parts of the driver API and of NVRTC that the addon uses, so that it builds without a
// toolkit. With LOWBIT_CHECK_API, every signature and constant is compared with NVIDIA's own
// headers.
#pragma once
#include <cstddef>
#include <cstdint>

#ifdef LOWBIT_CHECK_API
#include <cuda.h>
#include <nvrtc.h>

#include <type_traits>
#else
enum CUresult : int {};
enum CUdevice_attribute : int {};
enum CUfunction_attribute : int {};
enum nvrtcResult : int {};
using CUdevice = int;
using CUdeviceptr = unsigned long long;
using CUcontext = struct CUctx_st*;
using CUevent = struct CUevent_st*;
using CUfunction = struct CUfunc_st*;
using CUgraph = struct CUgraph_st*;
using CUgraphExec = struct CUgraphExec_st*;
using CUgraphNode = struct CUgraphNode_st*;
using CUhostFn = void (*)(void*);
using CUmodule = struct CUmod_st*;
using CUstream = struct CUstream_st*;
using nvrtcProgram = struct _nvrtcProgram*;
struct CUDA_KERNEL_NODE_PARAMS_v1 {
  CUfunction func;
  unsigned gridDimX, gridDimY, gridDimZ, blockDimX, blockDimY, blockDimZ, sharedMemBytes;
  void **kernelParams, **extra;
};
#endif
static_assert(offsetof(CUDA_KERNEL_NODE_PARAMS_v1, gridDimX) == 8 &&
              offsetof(CUDA_KERNEL_NODE_PARAMS_v1, blockDimX) == 20 &&
              offsetof(CUDA_KERNEL_NODE_PARAMS_v1, sharedMemBytes) == 32 &&
              offsetof(CUDA_KERNEL_NODE_PARAMS_v1, kernelParams) == 40 &&
              sizeof(CUDA_KERNEL_NODE_PARAMS_v1) == 56);

#if !defined(LOWBIT_CHECK_API) || CUDA_VERSION < 12000
enum CUtensorMapDataType : int {};
enum CUtensorMapFloatOOBfill : int {};
enum CUtensorMapInterleave : int {};
enum CUtensorMapL2promotion : int {};
enum CUtensorMapSwizzle : int {};
struct alignas(64) CUtensorMap {
  uint64_t opaque[16];
};
#endif
static_assert(sizeof(CUtensorMap) == 128);

// clang-format off
#define DRIVER_FUNCTIONS(X) \
  X(cuInit, unsigned) \
  X(cuDriverGetVersion, int*) \
  X(cuGetErrorName, CUresult, const char**) \
  X(cuGetErrorString, CUresult, const char**) \
  X(cuDeviceGet, CUdevice*, int) \
  X(cuDeviceGetName, char*, int, CUdevice) \
  X(cuDeviceGetAttribute, int*, CUdevice_attribute, CUdevice) \
  X(cuDeviceTotalMem_v2, size_t*, CUdevice) \
  X(cuDevicePrimaryCtxRetain, CUcontext*, CUdevice) \
  X(cuDevicePrimaryCtxRelease_v2, CUdevice) \
  X(cuCtxSetCurrent, CUcontext) \
  X(cuStreamCreate, CUstream*, unsigned) \
  X(cuStreamSynchronize, CUstream) \
  X(cuStreamDestroy_v2, CUstream) \
  X(cuLaunchHostFunc, CUstream, CUhostFn, void*) \
  X(cuEventCreate, CUevent*, unsigned) \
  X(cuEventRecord, CUevent, CUstream) \
  X(cuEventQuery, CUevent) \
  X(cuEventSynchronize, CUevent) \
  X(cuEventElapsedTime, float*, CUevent, CUevent) \
  X(cuEventDestroy_v2, CUevent) \
  X(cuMemAlloc_v2, CUdeviceptr*, size_t) \
  X(cuMemFree_v2, CUdeviceptr) \
  X(cuMemAllocAsync, CUdeviceptr*, size_t, CUstream) \
  X(cuMemFreeAsync, CUdeviceptr, CUstream) \
  X(cuMemHostAlloc, void**, size_t, unsigned) \
  X(cuMemFreeHost, void*) \
  X(cuMemcpyHtoDAsync_v2, CUdeviceptr, const void*, size_t, CUstream) \
  X(cuMemcpyDtoHAsync_v2, void*, CUdeviceptr, size_t, CUstream) \
  X(cuMemcpyDtoDAsync_v2, CUdeviceptr, CUdeviceptr, size_t, CUstream) \
  X(cuMemsetD32Async, CUdeviceptr, unsigned, size_t, CUstream) \
  X(cuModuleLoadData, CUmodule*, const void*) \
  X(cuModuleGetFunction, CUfunction*, CUmodule, const char*) \
  X(cuModuleUnload, CUmodule) \
  X(cuFuncSetAttribute, CUfunction, CUfunction_attribute, int) \
  X(cuGraphCreate, CUgraph*, unsigned) \
  X(cuGraphLaunch, CUgraphExec, CUstream) \
  X(cuGraphExecDestroy, CUgraphExec) \
  X(cuGraphDestroy, CUgraph) \
  X(cuLaunchKernel, CUfunction, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, \
    unsigned, CUstream, void**, void**)

// Every driver has these, but from CUDA 12 the header declares later versions in their place.
#define DRIVER_11_FUNCTIONS(X) \
  X(cuGraphAddKernelNode, CUgraphNode*, CUgraph, const CUgraphNode*, size_t, \
    const CUDA_KERNEL_NODE_PARAMS_v1*) \
  X(cuGraphInstantiate_v2, CUgraphExec*, CUgraph, CUgraphNode*, char*, size_t) \
  X(cuGraphExecKernelNodeSetParams, CUgraphExec, CUgraphNode, const CUDA_KERNEL_NODE_PARAMS_v1*)

// Drivers before CUDA 12 lack these.
#define DRIVER_12_FUNCTIONS(X) \
  X(cuTensorMapEncodeTiled, CUtensorMap*, CUtensorMapDataType, uint32_t, void*, const uint64_t*, \
    const uint64_t*, const uint32_t*, const uint32_t*, CUtensorMapInterleave, CUtensorMapSwizzle, \
    CUtensorMapL2promotion, CUtensorMapFloatOOBfill)

#define NVRTC_FUNCTIONS(X) \
  X(nvrtcVersion, int*, int*) \
  X(nvrtcGetNumSupportedArchs, int*) \
  X(nvrtcGetSupportedArchs, int*) \
  X(nvrtcCreateProgram, nvrtcProgram*, const char*, const char*, int, const char* const*, \
    const char* const*) \
  X(nvrtcCompileProgram, nvrtcProgram, int, const char* const*) \
  X(nvrtcGetProgramLogSize, nvrtcProgram, size_t*) \
  X(nvrtcGetProgramLog, nvrtcProgram, char*) \
  X(nvrtcGetPTXSize, nvrtcProgram, size_t*) \
  X(nvrtcGetPTX, nvrtcProgram, char*) \
  X(nvrtcGetCUBINSize, nvrtcProgram, size_t*) \
  X(nvrtcGetCUBIN, nvrtcProgram, char*) \
  X(nvrtcDestroyProgram, nvrtcProgram*)

#define CONSTANTS(X) \
  X(CUresult, CUDA_SUCCESS, 0) \
  X(CUresult, CUDA_ERROR_OUT_OF_MEMORY, 2) \
  X(CUresult, CUDA_ERROR_NOT_READY, 600) \
  X(nvrtcResult, NVRTC_SUCCESS, 0) \
  X(unsigned, CU_STREAM_NON_BLOCKING, 1) \
  X(unsigned, CU_EVENT_BLOCKING_SYNC, 1) \
  X(unsigned, CU_EVENT_DISABLE_TIMING, 2) \
  X(CUdevice_attribute, CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT, 16) \
  X(CUdevice_attribute, CU_DEVICE_ATTRIBUTE_INTEGRATED, 18) \
  X(CUdevice_attribute, CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR, 75) \
  X(CUdevice_attribute, CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR, 76) \
  X(CUdevice_attribute, CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN, 97) \
  X(CUdevice_attribute, CU_DEVICE_ATTRIBUTE_MEMORY_POOLS_SUPPORTED, 115) \
  X(CUfunction_attribute, CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES, 8)

#define CONSTANTS_12(X) \
  X(CUtensorMapDataType, CU_TENSOR_MAP_DATA_TYPE_UINT8, 0) \
  X(CUtensorMapDataType, CU_TENSOR_MAP_DATA_TYPE_UINT16, 1) \
  X(CUtensorMapDataType, CU_TENSOR_MAP_DATA_TYPE_UINT32, 2) \
  X(CUtensorMapFloatOOBfill, CU_TENSOR_MAP_FLOAT_OOB_FILL_NONE, 0) \
  X(CUtensorMapInterleave, CU_TENSOR_MAP_INTERLEAVE_NONE, 0) \
  X(CUtensorMapL2promotion, CU_TENSOR_MAP_L2_PROMOTION_L2_256B, 3) \
  X(CUtensorMapSwizzle, CU_TENSOR_MAP_SWIZZLE_NONE, 0) \
  X(CUtensorMapSwizzle, CU_TENSOR_MAP_SWIZZLE_32B, 1) \
  X(CUtensorMapSwizzle, CU_TENSOR_MAP_SWIZZLE_64B, 2) \
  X(CUtensorMapSwizzle, CU_TENSOR_MAP_SWIZZLE_128B, 3)

#ifdef LOWBIT_CHECK_API
#define CHECK_DRIVER(name, ...) static_assert(std::is_same_v<decltype(name), CUresult(__VA_ARGS__)>);
#define CHECK_NVRTC(name, ...) static_assert(std::is_same_v<decltype(name), nvrtcResult(__VA_ARGS__)>);
#define CONSTANT(type, name, value) static_assert(name == value);
DRIVER_FUNCTIONS(CHECK_DRIVER)
NVRTC_FUNCTIONS(CHECK_NVRTC)
#if CUDA_VERSION >= 12000
DRIVER_12_FUNCTIONS(CHECK_DRIVER)
CONSTANTS_12(CONSTANT)
#else
DRIVER_11_FUNCTIONS(CHECK_DRIVER)
#endif
#else
#define CONSTANT(type, name, value) constexpr type name = static_cast<type>(value);
CONSTANTS_12(CONSTANT)
#endif
CONSTANTS(CONSTANT)
// clang-format on

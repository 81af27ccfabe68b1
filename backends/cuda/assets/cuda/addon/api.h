// The parts of the driver API and of NVRTC that the addon uses, so that it builds without a
// toolkit. With LOWBIT_CHECK_API, every signature and constant is compared with NVIDIA's own
// headers.
#pragma once
#include <cstddef>

#ifdef LOWBIT_CHECK_API
#include <cuda.h>
#include <nvrtc.h>

#include <type_traits>
#else
enum CUresult : int {};
enum CUdevice_attribute : int {};
enum nvrtcResult : int {};
using CUdevice = int;
using CUdeviceptr = unsigned long long;
using CUcontext = struct CUctx_st*;
using CUevent = struct CUevent_st*;
using CUfunction = struct CUfunc_st*;
using CUhostFn = void (*)(void*);
using CUmodule = struct CUmod_st*;
using CUstream = struct CUstream_st*;
using nvrtcProgram = struct _nvrtcProgram*;
#endif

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
  X(cuLaunchKernel, CUfunction, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, \
    unsigned, CUstream, void**, void**)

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
  X(CUdevice_attribute, CU_DEVICE_ATTRIBUTE_MEMORY_POOLS_SUPPORTED, 115)

#ifdef LOWBIT_CHECK_API
#define CHECK_DRIVER(name, ...) static_assert(std::is_same_v<decltype(name), CUresult(__VA_ARGS__)>);
#define CHECK_NVRTC(name, ...) static_assert(std::is_same_v<decltype(name), nvrtcResult(__VA_ARGS__)>);
#define CONSTANT(type, name, value) static_assert(name == value);
DRIVER_FUNCTIONS(CHECK_DRIVER)
NVRTC_FUNCTIONS(CHECK_NVRTC)
#else
#define CONSTANT(type, name, value) constexpr type name = static_cast<type>(value);
#endif
CONSTANTS(CONSTANT)
// clang-format on

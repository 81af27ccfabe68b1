// The part of cuBLASLt that the addon uses. With LOWBIT_CHECK_CUBLAS, every signature, constant and
// struct is compared with NVIDIA's own header.
#pragma once
#include <cstddef>
#include <cstdint>

#ifdef LOWBIT_CHECK_CUBLAS
#include <cublasLt.h>

#include <type_traits>
#else
enum cublasComputeType_t : int {};
enum cublasLtMatmulDescAttributes_t : int {};
enum cublasLtMatmulPreferenceAttributes_t : int {};
enum cublasStatus_t : int {};
enum cudaDataType_t : int {};
using cublasLtHandle_t = struct cublasLtContext*;
using cublasLtMatmulDesc_t = struct cublasLtMatmulDescOpaque_t*;
using cublasLtMatmulPreference_t = struct cublasLtMatmulPreferenceOpaque_t*;
using cublasLtMatrixLayout_t = struct cublasLtMatrixLayoutOpaque_t*;
using cudaStream_t = struct CUstream_st*;

struct cublasLtMatmulAlgo_t {
  uint64_t data[8];
};

struct cublasLtMatmulHeuristicResult_t {
  cublasLtMatmulAlgo_t algo;
  size_t workspaceSize;
  cublasStatus_t state;
  float wavesCount;
  int reserved[4];
};
#endif
static_assert(sizeof(cublasLtMatmulHeuristicResult_t) == 96);
static_assert(offsetof(cublasLtMatmulHeuristicResult_t, algo) == 0);
static_assert(offsetof(cublasLtMatmulHeuristicResult_t, workspaceSize) == 64);

// clang-format off
#define CUBLAS_FUNCTIONS(X) \
  X(size_t, cublasLtGetVersion, void) \
  X(cublasStatus_t, cublasLtCreate, cublasLtHandle_t*) \
  X(cublasStatus_t, cublasLtDestroy, cublasLtHandle_t) \
  X(cublasStatus_t, cublasLtMatmulDescCreate, cublasLtMatmulDesc_t*, cublasComputeType_t, \
    cudaDataType_t) \
  X(cublasStatus_t, cublasLtMatmulDescSetAttribute, cublasLtMatmulDesc_t, \
    cublasLtMatmulDescAttributes_t, const void*, size_t) \
  X(cublasStatus_t, cublasLtMatmulDescDestroy, cublasLtMatmulDesc_t) \
  X(cublasStatus_t, cublasLtMatrixLayoutCreate, cublasLtMatrixLayout_t*, cudaDataType_t, uint64_t, \
    uint64_t, int64_t) \
  X(cublasStatus_t, cublasLtMatrixLayoutDestroy, cublasLtMatrixLayout_t) \
  X(cublasStatus_t, cublasLtMatmulPreferenceCreate, cublasLtMatmulPreference_t*) \
  X(cublasStatus_t, cublasLtMatmulPreferenceSetAttribute, cublasLtMatmulPreference_t, \
    cublasLtMatmulPreferenceAttributes_t, const void*, size_t) \
  X(cublasStatus_t, cublasLtMatmulPreferenceDestroy, cublasLtMatmulPreference_t) \
  X(cublasStatus_t, cublasLtMatmulAlgoGetHeuristic, cublasLtHandle_t, cublasLtMatmulDesc_t, \
    cublasLtMatrixLayout_t, cublasLtMatrixLayout_t, cublasLtMatrixLayout_t, cublasLtMatrixLayout_t, \
    cublasLtMatmulPreference_t, int, cublasLtMatmulHeuristicResult_t*, int*) \
  X(cublasStatus_t, cublasLtMatmul, cublasLtHandle_t, cublasLtMatmulDesc_t, const void*, const void*, \
    cublasLtMatrixLayout_t, const void*, cublasLtMatrixLayout_t, const void*, const void*, \
    cublasLtMatrixLayout_t, void*, cublasLtMatrixLayout_t, const cublasLtMatmulAlgo_t*, void*, size_t, \
    cudaStream_t)

#define CUBLAS_CONSTANTS(X) \
  X(cublasStatus_t, CUBLAS_STATUS_SUCCESS, 0) \
  X(int32_t, CUBLAS_OP_N, 0) \
  X(int32_t, CUBLAS_OP_T, 1) \
  X(cublasComputeType_t, CUBLAS_COMPUTE_32F, 68) \
  X(cublasComputeType_t, CUBLAS_COMPUTE_32I, 72) \
  X(cudaDataType_t, CUDA_R_32F, 0) \
  X(cudaDataType_t, CUDA_R_8I, 3) \
  X(cudaDataType_t, CUDA_R_32I, 10) \
  X(cudaDataType_t, CUDA_R_16BF, 14) \
  X(cublasLtMatmulDescAttributes_t, CUBLASLT_MATMUL_DESC_TRANSA, 3) \
  X(cublasLtMatmulDescAttributes_t, CUBLASLT_MATMUL_DESC_TRANSB, 4) \
  X(cublasLtMatmulPreferenceAttributes_t, CUBLASLT_MATMUL_PREF_MAX_WORKSPACE_BYTES, 1) \
  X(cublasLtMatmulPreferenceAttributes_t, CUBLASLT_MATMUL_PREF_REDUCTION_SCHEME_MASK, 3) \
  X(uint32_t, CUBLASLT_REDUCTION_SCHEME_NONE, 0)

#ifdef LOWBIT_CHECK_CUBLAS
#define CHECK_CUBLAS(Result, name, ...) static_assert(std::is_same_v<decltype(name), Result(__VA_ARGS__)>);
#define CUBLAS_CONSTANT(type, name, value) static_assert(name == value);
CUBLAS_FUNCTIONS(CHECK_CUBLAS)
#else
#define CUBLAS_CONSTANT(type, name, value) constexpr type name = static_cast<type>(value);
#endif
CUBLAS_CONSTANTS(CUBLAS_CONSTANT)
// clang-format on

// A stand-in for cuBLASLt, built against NVIDIA's cublasLt.h, which multiplies on the stand-in
// driver's stream. STAND_IN_CUBLAS=wrong makes its last result wrong, =none leaves it without
// kernels, and =refusing makes them fail to launch.
#include <cublasLt.h>
#include <cuda.h>

#include <cmath>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <memory>
#include <string>

namespace {

struct Operation {
  cublasComputeType_t arithmetic;
  int32_t transposes[2] = {CUBLAS_OP_N, CUBLAS_OP_N};
};

// Stored by columns.
struct Layout {
  cudaDataType type;
  uint64_t rows, cols;
  int64_t stride;

  float at(const void* data, bool transposed, uint64_t row, uint64_t col) const {
    const uint64_t index = transposed ? row * stride + col : col * stride + row;
    if (type == CUDA_R_8I) return static_cast<const int8_t*>(data)[index];
    const uint32_t bits = type == CUDA_R_16BF ? static_cast<const uint16_t*>(data)[index] << 16
                                              : static_cast<const uint32_t*>(data)[index];
    float value;
    std::memcpy(&value, &bits, sizeof value);
    return value;
  }
};

constexpr size_t workspaceBytes = 1024;
int liveObjects = 0;

bool behaves(const std::string& how) {
  const char* setting = std::getenv("STAND_IN_CUBLAS");
  return setting && how == setting;
}

template <class Object, class Handle>
cublasStatus_t make(Handle* handle, Object object) {
  liveObjects++;
  *handle = reinterpret_cast<Handle>(new Object(object));
  return CUBLAS_STATUS_SUCCESS;
}

template <class Object>
cublasStatus_t destroy(void* handle) {
  liveObjects--;
  delete static_cast<Object*>(handle);
  return CUBLAS_STATUS_SUCCESS;
}

void runOnce(void* work) {
  (*std::unique_ptr<std::function<void()>>(static_cast<std::function<void()>*>(work)))();
}

}  // namespace

size_t cublasLtGetVersion() { return 120304; }
cublasStatus_t cublasLtCreate(cublasLtHandle_t* handle) { return make(handle, 0); }

// As the stand-in driver does, it stops the process if anything is left behind.
cublasStatus_t cublasLtDestroy(cublasLtHandle_t handle) {
  if (liveObjects != 1) std::abort();
  return destroy<int>(handle);
}

cublasStatus_t cublasLtMatmulDescCreate(cublasLtMatmulDesc_t* operation,
                                        cublasComputeType_t arithmetic, cudaDataType_t) {
  return make(operation, Operation{arithmetic});
}

cublasStatus_t cublasLtMatmulDescSetAttribute(cublasLtMatmulDesc_t operation,
                                              cublasLtMatmulDescAttributes_t which,
                                              const void* value, size_t bytes) {
  const unsigned side = which - CUBLASLT_MATMUL_DESC_TRANSA;
  if (side > 1 || bytes != 4) return CUBLAS_STATUS_INVALID_VALUE;
  std::memcpy(reinterpret_cast<Operation*>(operation)->transposes + side, value, bytes);
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasLtMatmulDescDestroy(cublasLtMatmulDesc_t operation) {
  return destroy<Operation>(operation);
}

cublasStatus_t cublasLtMatrixLayoutCreate(cublasLtMatrixLayout_t* layout, cudaDataType type,
                                          uint64_t rows, uint64_t cols, int64_t stride) {
  return make(layout, Layout{type, rows, cols, stride});
}

cublasStatus_t cublasLtMatrixLayoutDestroy(cublasLtMatrixLayout_t layout) {
  return destroy<Layout>(layout);
}

cublasStatus_t cublasLtMatmulPreferenceCreate(cublasLtMatmulPreference_t* preference) {
  return make(preference, 0);
}

cublasStatus_t cublasLtMatmulPreferenceSetAttribute(cublasLtMatmulPreference_t,
                                                    cublasLtMatmulPreferenceAttributes_t which,
                                                    const void*, size_t bytes) {
  const size_t wanted = which == CUBLASLT_MATMUL_PREF_MAX_WORKSPACE_BYTES ? 8 : 4;
  return bytes == wanted ? CUBLAS_STATUS_SUCCESS : CUBLAS_STATUS_INVALID_VALUE;
}

cublasStatus_t cublasLtMatmulPreferenceDestroy(cublasLtMatmulPreference_t preference) {
  return destroy<int>(preference);
}

cublasStatus_t cublasLtMatmulAlgoGetHeuristic(cublasLtHandle_t, cublasLtMatmulDesc_t,
                                              cublasLtMatrixLayout_t, cublasLtMatrixLayout_t,
                                              cublasLtMatrixLayout_t, cublasLtMatrixLayout_t,
                                              cublasLtMatmulPreference_t, int,
                                              cublasLtMatmulHeuristicResult_t results[],
                                              int* count) {
  if (behaves("none")) return CUBLAS_STATUS_NOT_SUPPORTED;
  results[0] = {{}, workspaceBytes, CUBLAS_STATUS_SUCCESS, 1, {}};
  *count = 1;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasLtMatmul(cublasLtHandle_t, cublasLtMatmulDesc_t description, const void* alpha,
                              const void* a, cublasLtMatrixLayout_t aLayout, const void* b,
                              cublasLtMatrixLayout_t bLayout, const void* beta, const void*,
                              cublasLtMatrixLayout_t, void* d, cublasLtMatrixLayout_t dLayout,
                              const cublasLtMatmulAlgo_t*, void* workspace, size_t bytes,
                              cudaStream_t stream) {
  const auto layoutOf = [](auto handle) { return *reinterpret_cast<Layout*>(handle); };
  const Layout left = layoutOf(aLayout), right = layoutOf(bLayout), out = layoutOf(dLayout);
  const Operation operation = *reinterpret_cast<Operation*>(description);
  const bool leftT = operation.transposes[0], rightT = operation.transposes[1];
  const bool integer = operation.arithmetic == CUBLAS_COMPUTE_32I, isWrong = behaves("wrong");
  const uint64_t depth = leftT ? left.rows : left.cols;
  const bool isPlain =
      *static_cast<const int32_t*>(beta) == 0 &&
      (integer ? *static_cast<const int32_t*>(alpha) : *static_cast<const float*>(alpha)) == 1;
  const bool fits = out.rows == (leftT ? left.cols : left.rows) &&
                    out.cols == (rightT ? right.rows : right.cols) &&
                    depth == (rightT ? right.cols : right.rows) &&
                    out.type == (integer ? CUDA_R_32I : CUDA_R_32F);
  if (behaves("refusing")) return CUBLAS_STATUS_NOT_SUPPORTED;
  if (!isPlain || !fits || bytes < workspaceBytes) return CUBLAS_STATUS_INVALID_VALUE;
  const auto work = new std::function<void()>([=] {
    std::memset(workspace, 0, bytes);
    for (uint64_t i = 0; i < out.rows * out.cols; i++) {
      const uint64_t row = i % out.rows, col = i / out.rows;
      int32_t exact = isWrong && i + 1 == out.rows * out.cols;
      float rounded = exact;
      for (uint64_t k = 0; k < depth; k++) {
        const float x = left.at(a, leftT, row, k), y = right.at(b, rightT, k, col);
        if (integer) exact += int32_t(x * y);
        if (!integer) rounded = std::fma(x, y, rounded);
      }
      std::memcpy(static_cast<float*>(d) + col * out.stride + row,
                  integer ? static_cast<void*>(&exact) : &rounded, 4);
    }
  });
  return cuLaunchHostFunc(stream, runOnce, work) ? CUBLAS_STATUS_EXECUTION_FAILED
                                                 : CUBLAS_STATUS_SUCCESS;
}

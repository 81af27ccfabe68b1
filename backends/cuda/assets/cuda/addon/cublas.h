// cuBLASLt's plain products, where the machine has that library. The GPU's context must be current.
#pragma once
#include <deque>
#include <optional>

#include "api.h"
#include "cublas-api.h"
#include "library.h"

// c [m, n] = a [m, k] * transpose(b [n, k]), as src/cublas.ts writes it. Elements of 1, 2 and 4
// bytes are i8, bf16 and f32.
struct MatmulShape {
  double m, n, k, elementBytes, aTransposed, bTransposed;
};

struct MatmulOperands {
  CUdeviceptr a, b, c, workspace;
};

#define CUBLAS(name, ...) check(#name, name(__VA_ARGS__))

class Cublas {
 public:
  struct Prepared {
    size_t handle, workspaceBytes;
  };

  explicit Cublas(const std::string& path) : library_(path) { CUBLAS(cublasLtCreate, &handle_); }
  Cublas(const Cublas&) = delete;

  ~Cublas() {
    for (const Matmul& matmul : matmuls_) {
      if (matmul.operation) cublasLtMatmulDescDestroy(matmul.operation);
      if (matmul.preference) cublasLtMatmulPreferenceDestroy(matmul.preference);
      for (const auto layout : {matmul.a, matmul.b, matmul.c}) {
        if (layout) cublasLtMatrixLayoutDestroy(layout);
      }
    }
    cublasLtDestroy(handle_);
  }

  size_t version() const { return cublasLtGetVersion(); }

  // The library's matrices are stored by columns, so it is asked for transpose(c), from b and a.
  std::optional<Prepared> prepare(const MatmulShape& of) {
    Matmul& matmul = matmuls_.emplace_back();
    matmul.integer = of.elementBytes == 1;
    const auto side = matmul.integer ? CUDA_R_8I : of.elementBytes == 2 ? CUDA_R_16BF : CUDA_R_32F;
    const auto sum = matmul.integer ? CUDA_R_32I : CUDA_R_32F;
    CUBLAS(cublasLtMatmulDescCreate, &matmul.operation,
           matmul.integer ? CUBLAS_COMPUTE_32I : CUBLAS_COMPUTE_32F, sum);
    set(matmul.operation, CUBLASLT_MATMUL_DESC_TRANSA, of.bTransposed ? CUBLAS_OP_N : CUBLAS_OP_T);
    set(matmul.operation, CUBLASLT_MATMUL_DESC_TRANSB, of.aTransposed ? CUBLAS_OP_T : CUBLAS_OP_N);
    matmul.a = of.aTransposed ? layoutOf(side, of.k, of.m) : layoutOf(side, of.m, of.k);
    matmul.b = of.bTransposed ? layoutOf(side, of.k, of.n) : layoutOf(side, of.n, of.k);
    matmul.c = layoutOf(sum, of.m, of.n);
    CUBLAS(cublasLtMatmulPreferenceCreate, &matmul.preference);
    set(matmul.preference, CUBLASLT_MATMUL_PREF_MAX_WORKSPACE_BYTES, maxWorkspaceBytes);
    // A split depth would round in another order than our kernels do.
    set(matmul.preference, CUBLASLT_MATMUL_PREF_REDUCTION_SCHEME_MASK,
        CUBLASLT_REDUCTION_SCHEME_NONE);
    int found = 0;
    const cublasStatus_t status =
        cublasLtMatmulAlgoGetHeuristic(handle_, matmul.operation, matmul.b, matmul.a, matmul.c,
                                       matmul.c, matmul.preference, 1, &matmul.kernel, &found);
    if (status != CUBLAS_STATUS_SUCCESS || found == 0) return std::nullopt;
    return Prepared{matmuls_.size() - 1, matmul.kernel.workspaceSize};
  }

  void queue(size_t handle, const MatmulOperands& of, CUstream stream) const {
    static constexpr float floatOne = 1;
    static constexpr int32_t integerOne = 1, zero = 0;
    const auto at = [](CUdeviceptr address) { return reinterpret_cast<void*>(address); };
    const Matmul& matmul = matmuls_.at(handle);
    const void* one = matmul.integer ? static_cast<const void*>(&integerOne) : &floatOne;
    CUBLAS(cublasLtMatmul, handle_, matmul.operation, one, at(of.b), matmul.b, at(of.a), matmul.a,
           &zero, at(of.c), matmul.c, at(of.c), matmul.c, &matmul.kernel.algo, at(of.workspace),
           matmul.kernel.workspaceSize, stream);
  }

 private:
  static constexpr uint64_t maxWorkspaceBytes = 32 << 20;

  struct Matmul {
    bool integer;
    cublasLtMatmulDesc_t operation;
    cublasLtMatmulPreference_t preference;
    cublasLtMatrixLayout_t a, b, c;
    cublasLtMatmulHeuristicResult_t kernel;
  };

  static void check(const std::string& call, cublasStatus_t status) {
    if (status == CUBLAS_STATUS_SUCCESS) return;
    throw Failure("device-failure", call + " failed with status " + std::to_string(status));
  }

  void set(cublasLtMatmulDesc_t of, cublasLtMatmulDescAttributes_t which, int32_t value) const {
    CUBLAS(cublasLtMatmulDescSetAttribute, of, which, &value, sizeof value);
  }

  template <class Value>
  void set(cublasLtMatmulPreference_t of, cublasLtMatmulPreferenceAttributes_t which,
           Value value) const {
    CUBLAS(cublasLtMatmulPreferenceSetAttribute, of, which, &value, sizeof value);
  }

  cublasLtMatrixLayout_t layoutOf(cudaDataType_t type, uint64_t lines, uint64_t lineLength) const {
    cublasLtMatrixLayout_t layout = nullptr;
    CUBLAS(cublasLtMatrixLayoutCreate, &layout, type, lineLength, lines, lineLength);
    return layout;
  }

  Library library_;
#define ENTRY(Result, name, ...) \
  Result (*name)(__VA_ARGS__) = library_.find<Result(__VA_ARGS__)>(#name);
  CUBLAS_FUNCTIONS(ENTRY)
#undef ENTRY
  cublasLtHandle_t handle_ = nullptr;
  std::deque<Matmul> matmuls_;
};

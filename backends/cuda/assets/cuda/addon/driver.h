// The driver's entry points, and the checking of what they return.
#pragma once
#include <memory>

#include "api.h"
#include "library.h"

struct Driver {
  Library library;

#define ENTRY(name, ...) CUresult (*name)(__VA_ARGS__) = library.find<CUresult(__VA_ARGS__)>(#name);
  DRIVER_FUNCTIONS(ENTRY)
  DRIVER_11_FUNCTIONS(ENTRY)
#undef ENTRY

// Null in an older driver.
#define ENTRY(name, ...)          \
  CUresult (*name)(__VA_ARGS__) = \
      library.has(#name) ? library.find<CUresult(__VA_ARGS__)>(#name) : nullptr;
  DRIVER_12_FUNCTIONS(ENTRY)
#undef ENTRY

  explicit Driver(const std::string& path) : library(path) {}

  void check(const char* call, CUresult result) const {
    if (result == CUDA_SUCCESS) return;
    const char *name = nullptr, *meaning = nullptr;
    const bool known = cuGetErrorName(result, &name) == CUDA_SUCCESS &&
                       cuGetErrorString(result, &meaning) == CUDA_SUCCESS;
    const std::string error =
        known ? std::string(name) + " (" + meaning + ")" : "error " + std::to_string(result);
    throw Failure(result == CUDA_ERROR_OUT_OF_MEMORY ? "out-of-memory" : "device-failure",
                  call + (" failed with " + error));
  }
};

// Calls the driver `cuda_`, and throws a Failure unless it succeeds. Only code that releases things
// calls it directly: after a fault every call fails, and the rest must still be released.
#define CUDA(name, ...) cuda_.check(#name, cuda_.name(__VA_ARGS__))

// A point in a stream.
class Event {
 public:
  // Waiting for it sleeps, so that no core spins.
  Event(const Driver& cuda, bool timed) : cuda_(cuda) {
    CUDA(cuEventCreate, &event_,
         CU_EVENT_BLOCKING_SYNC | (timed ? 0u : CU_EVENT_DISABLE_TIMING + 0u));
  }
  Event(const Event&) = delete;
  ~Event() { cuda_.cuEventDestroy_v2(event_); }

  void record(CUstream stream) { CUDA(cuEventRecord, event_, stream); }
  void wait() const { CUDA(cuEventSynchronize, event_); }

  bool reached() const {
    const CUresult result = cuda_.cuEventQuery(event_);
    if (result == CUDA_ERROR_NOT_READY) return false;
    cuda_.check("cuEventQuery", result);
    return true;
  }

  float millisecondsSince(const Event& start) const {
    float milliseconds = 0;
    CUDA(cuEventElapsedTime, &milliseconds, start.event_, event_);
    return milliseconds;
  }

 private:
  const Driver& cuda_;
  CUevent event_ = nullptr;
};

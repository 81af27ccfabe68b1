// Holds a stream back while work is queued behind it. Without that, the GPU would wait for each
// launch, and events around small kernels would time the host.
#pragma once
#include <chrono>
#include <future>

#include "driver.h"

class Hold {
 public:
  // The stream goes on when this is destroyed.
  Hold(const Driver& cuda_, CUstream stream) {
    auto released = std::make_unique<std::future<void>>(release_.get_future());
    CUDA(cuLaunchHostFunc, stream, wait, released.get());
    released.release();
  }
  ~Hold() { release_.set_value(); }

 private:
  // Queueing blocks once the driver's queue is full, so the wait must end by itself too.
  static constexpr std::chrono::milliseconds longest{50};

  static void wait(void* future) {
    const std::unique_ptr<std::future<void>> released(static_cast<std::future<void>*>(future));
    released->wait_for(longest);
  }

  std::promise<void> release_;
};

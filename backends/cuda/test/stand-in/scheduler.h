#pragma once
#include <optional>

#include "machine.h"

namespace standin {

constexpr unsigned maxBlockThreads = 1024;

struct LaunchFault {
  Fault kind;
  const char* reason;
};

// Runs a grid on the calling thread. One launch at a time.
std::optional<LaunchFault> runGrid(const KernelEntry& kernel, unsigned blocks, unsigned threads,
                                   const void* params);

}  // namespace standin

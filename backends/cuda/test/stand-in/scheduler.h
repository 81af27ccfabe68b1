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
                                   unsigned largeSharedBytes, const void* params);

// Lets the block's other threads run, for one that waits on them. If all wait and none notes
// progress, the launch fails.
void poll();
void noteProgress();

char* largeSharedAt(unsigned address);

}  // namespace standin

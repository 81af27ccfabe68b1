// The stand-in's driver objects. Queued work runs only when something waits for it, as late as a
// GPU could run it, so a host that does not wait gets a wrong answer.
#pragma once
#include <cuda.h>

#include <atomic>
#include <chrono>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <set>
#include <vector>

#include "scheduler.h"

struct Moment {
  std::atomic<bool> reached = false;
  std::chrono::steady_clock::time_point time;
};

struct CUstream_st {
  std::deque<std::function<CUresult()>> queue;
};

struct CUevent_st {
  bool timed;
  CUstream stream = nullptr;
  std::shared_ptr<Moment> moment = nullptr;  // Of its latest recording.
};

struct CUgraphNode_st {
  size_t index;
  CUfunction function;
  std::function<CUresult()> work;
};

// Only chains of kernels.
struct CUgraph_st {
  std::deque<CUgraphNode_st> nodes;
};

struct CUgraphExec_st {
  CUgraph source;
  std::deque<CUgraphNode_st> nodes;
};

struct CUmod_st {
  void* library;
};

// Allocations by address, with their sizes.
struct Allocations : std::map<CUdeviceptr, size_t> {
  bool holds(CUdeviceptr address, size_t bytes) const {
    auto next = upper_bound(address);
    if (next == begin()) return false;
    --next;
    return bytes > 0 && address + bytes <= next->first + next->second;
  }
};

struct CUctx_st {
  int users = 0;
  CUresult fault = CUDA_SUCCESS;  // Lasts until the last user has left, as on a GPU.
  std::set<CUstream> streams;
  std::set<CUevent> events;
  std::set<CUgraph> graphs;
  std::set<CUgraphExec> executables;
  std::set<CUmodule> modules;
  std::map<CUfunction, unsigned> functions;  // With the most shared memory that each may ask for.
  Allocations device, pinned;
  size_t deviceBytes = 0;
};

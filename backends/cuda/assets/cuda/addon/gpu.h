// One GPU with one stream. Call `enter` on a thread before anything else. Methods that say they
// block are for worker threads; the others only queue work, and belong to the event loop's thread.
#pragma once
#include <algorithm>
#include <cstring>
#include <unordered_map>
#include <unordered_set>

#include "cublas.h"
#include "graph.h"
#include "hold.h"
#include "staging.h"
#include "tensor-map.h"

struct GpuFacts {
  char name[256] = {};
  int arch = 0, driverVersion = 0, multiprocessors = 0, sharedBytes = 0;
  size_t memoryBytes = 0;
  bool integrated = false, memoryPools = false, emulated = false;
};

// All the work queued before some moment.
struct Fence {
  Event event;
  std::vector<Staging::Block> download;
  std::vector<CUdeviceptr> retired;

  Fence(const Driver& cuda, bool timed) : event(cuda, timed) {}
};

class Gpu {
 public:
  GpuFacts facts;
  std::unique_ptr<Cublas> cublas;  // Null until it is wanted.

  explicit Gpu(const std::string& driverPath) : cuda_(driverPath), staging_(cuda_) {}
  ~Gpu() { close(); }

  // Blocks. CUDA_VISIBLE_DEVICES decides which GPU is the first.
  void open() {
    CUDA(cuInit, 0);
    CUDA(cuDeviceGet, &device_, 0);
    CUDA(cuDeviceGetName, facts.name, sizeof facts.name - 1, device_);
    CUDA(cuDriverGetVersion, &facts.driverVersion);
    CUDA(cuDeviceTotalMem_v2, &facts.memoryBytes, device_);
    facts.arch = 10 * attribute(CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR) +
                 attribute(CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR);
    facts.multiprocessors = attribute(CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT);
    facts.sharedBytes = attribute(CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN);
    facts.integrated = attribute(CU_DEVICE_ATTRIBUTE_INTEGRATED);
    facts.memoryPools = attribute(CU_DEVICE_ATTRIBUTE_MEMORY_POOLS_SUPPORTED);
    facts.emulated = cuda_.library.has("lowbitStandIn");
    CUDA(cuDevicePrimaryCtxRetain, &context_, device_);
    enter();
    CUDA(cuStreamCreate, &stream_, CU_STREAM_NON_BLOCKING);
  }

  Gpu& enter() {
    if (!context_) throw Failure("disposed", "the cuda device has been closed");
    CUDA(cuCtxSetCurrent, context_);
    return *this;
  }

  // Blocks. Gives the number by which `launch` knows each kernel.
  std::vector<size_t> loadModule(const std::string& image, const std::vector<std::string>& names) {
    const std::lock_guard lock(modulesMutex_);
    CUmodule module = nullptr;
    CUDA(cuModuleLoadData, &module, image.c_str());
    modules_.push_back(module);
    std::vector<size_t> kernels;
    for (const std::string& name : names) {
      CUfunction function = nullptr;
      CUDA(cuModuleGetFunction, &function, module, name.c_str());
      kernels.push_back(functions_.size());
      functions_.push_back({function, 0});
    }
    return kernels;
  }

  // Gives every launch of a kernel so much shared memory, beside what it declares.
  void reserveShared(size_t kernel, unsigned bytes) {
    const std::lock_guard lock(modulesMutex_);
    Function& function = functions_.at(kernel);
    CUDA(cuFuncSetAttribute, function.handle, CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES,
         bytes);
    function.sharedBytes = bytes;
  }

  // Not while modules are loading. Every kernel takes one struct.
  void launch(size_t kernel, unsigned blocks, unsigned threads, void* params) {
    const auto [handle, sharedBytes] = functions_.at(kernel);
    CUDA(cuLaunchKernel, handle, blocks, 1, 1, threads, 1, 1, sharedBytes, stream_, &params,
         nullptr);
  }

  // Gives the number by which the next three know it.
  size_t createGraph() {
    graphs_.try_emplace(graphsMade_, cuda_);
    return graphsMade_++;
  }

  void setGraphNode(size_t graph, size_t node, size_t kernel, unsigned blocks, unsigned threads,
                    void* params) {
    const auto [handle, sharedBytes] = functions_.at(kernel);
    graphs_.at(graph).set(node, {handle, blocks, threads, sharedBytes, params});
  }

  void launchGraph(size_t graph) { graphs_.at(graph).run(stream_); }
  void destroyGraph(size_t graph) { graphs_.erase(graph); }

  void matmul(size_t handle, const MatmulOperands& of) { cublas->queue(handle, of, stream_); }

  void encodeTensorMap(void* to, CUdeviceptr tensor, const TensorLayout& layout) const {
    const CUtensorMap map = tensorMapOf(cuda_, tensor, layout);
    std::memcpy(to, &map, sizeof map);
  }

  CUdeviceptr allocate(size_t bytes) {
    CUdeviceptr address = 0;
    if (facts.memoryPools) {
      CUDA(cuMemAllocAsync, &address, bytes, stream_);
    } else {
      CUresult result = cuda_.cuMemAlloc_v2(&address, bytes);
      if (result == CUDA_ERROR_OUT_OF_MEMORY && !retired_.empty()) {
        // The one wait on the event loop, where the other choice is to fail.
        CUDA(cuStreamSynchronize, stream_);
        freeAll(retired_);
        result = cuda_.cuMemAlloc_v2(&address, bytes);
      }
      cuda_.check("cuMemAlloc_v2", result);
    }
    live_.insert(address);
    return address;
  }

  // Without a stream-ordered pool, freeing waits for the GPU, so it is left to the next fence.
  void free(CUdeviceptr address) {
    if (facts.memoryPools) {
      CUDA(cuMemFreeAsync, address, stream_);
    } else {
      retired_.push_back(address);
    }
    live_.erase(address);
  }

  void clear(CUdeviceptr to, size_t words) { CUDA(cuMemsetD32Async, to, 0, words, stream_); }

  void copy(CUdeviceptr to, CUdeviceptr from, size_t bytes) {
    CUDA(cuMemcpyDtoDAsync_v2, to, from, bytes, stream_);
  }

  void upload(CUdeviceptr to, const unsigned char* from, size_t bytes) {
    staging_.expect(bytes);
    for (size_t done = 0; done < bytes; done += Staging::maxBlockBytes) {
      const size_t piece = std::min(bytes - done, Staging::maxBlockBytes);
      Staging::Block block = staging_.take(piece, stream_);
      std::memcpy(block->data(), from + done, piece);
      CUDA(cuMemcpyHtoDAsync_v2, to + done, block->data(), piece, stream_);
      block->lastUse.record(stream_);
      staging_.giveBack(std::move(block));
    }
  }

  Hold hold() const { return Hold(cuda_, stream_); }

  std::unique_ptr<Event> timestamp() {
    auto event = std::make_unique<Event>(cuda_, true);
    event->record(stream_);
    return event;
  }

  // Queues a download of `bytes`, which may be none, and a fence behind it.
  std::unique_ptr<Fence> fence(bool timed, CUdeviceptr from = 0, size_t bytes = 0) {
    auto fence = std::make_unique<Fence>(cuda_, timed);
    staging_.expect(bytes);
    for (size_t done = 0; done < bytes; done += Staging::maxBlockBytes) {
      const size_t piece = std::min(bytes - done, Staging::maxBlockBytes);
      PinnedBlock& block = *fence->download.emplace_back(staging_.take(piece, stream_));
      CUDA(cuMemcpyDtoHAsync_v2, block.data(), from + done, piece, stream_);
      block.lastUse.record(stream_);
    }
    fence->event.record(stream_);
    fence->retired.swap(retired_);
    return fence;
  }

  // Blocks. Delivers the fence's download, each piece while the next is on the bus.
  void await(Fence& fence, unsigned char* to = nullptr, size_t bytes = 0) {
    size_t done = 0;
    for (Staging::Block& block : fence.download) {
      const size_t piece = std::min(bytes - done, Staging::maxBlockBytes);
      block->lastUse.wait();
      std::memcpy(to + done, block->data(), piece);
      done += piece;
      staging_.giveBack(std::move(block));
    }
    fence.event.wait();
    freeAll(fence.retired);
    staging_.trim();
  }

  // Blocks. No fence or event may be left.
  void close() noexcept {
    if (!context_) return;
    cuda_.cuCtxSetCurrent(context_);
    if (stream_) cuda_.cuStreamSynchronize(stream_);
    graphs_.clear();
    cublas.reset();
    staging_.clear();
    for (CUdeviceptr address : live_) cuda_.cuMemFree_v2(address);
    for (CUdeviceptr address : retired_) cuda_.cuMemFree_v2(address);
    for (CUmodule module : modules_) cuda_.cuModuleUnload(module);
    if (stream_) cuda_.cuStreamDestroy_v2(stream_);
    cuda_.cuDevicePrimaryCtxRelease_v2(device_);
    context_ = nullptr;
  }

 private:
  struct Function {
    CUfunction handle;
    unsigned sharedBytes;
  };

  int attribute(CUdevice_attribute which) const {
    int value = 0;
    CUDA(cuDeviceGetAttribute, &value, which, device_);
    return value;
  }

  void freeAll(std::vector<CUdeviceptr>& addresses) const {
    for (; !addresses.empty(); addresses.pop_back()) CUDA(cuMemFree_v2, addresses.back());
  }

  const Driver cuda_;
  Staging staging_;
  CUdevice device_ = 0;
  CUcontext context_ = nullptr;
  CUstream stream_ = nullptr;
  std::mutex modulesMutex_;
  std::vector<CUmodule> modules_;
  std::vector<Function> functions_;
  std::unordered_map<size_t, Graph> graphs_;
  size_t graphsMade_ = 0;
  std::unordered_set<CUdeviceptr> live_;
  std::vector<CUdeviceptr> retired_;
};

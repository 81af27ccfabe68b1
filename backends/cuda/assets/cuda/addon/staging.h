// Page-locked host memory. Copies through it never wait for the stream, and run at the bus's speed.
#pragma once
#include <atomic>
#include <chrono>
#include <deque>
#include <map>
#include <mutex>
#include <vector>

#include "driver.h"

class PinnedBlock {
 public:
  const size_t size;
  Event lastUse;
  // Set while it is handed out: if an error drops it then, a copy may still be using it.
  CUstream borrower = nullptr;

  PinnedBlock(const Driver& cuda, size_t bytes) : size(bytes), lastUse(cuda, false), cuda_(cuda) {
    CUDA(cuMemHostAlloc, &data_, size, 0);
  }
  ~PinnedBlock() {
    if (borrower) cuda_.cuStreamSynchronize(borrower);
    cuda_.cuMemFreeHost(data_);
  }

  void* data() const { return data_; }

 private:
  const Driver& cuda_;
  void* data_ = nullptr;
};

// Safe to use from several threads.
class Staging {
 public:
  using Block = std::unique_ptr<PinnedBlock>;

  // Longer copies go in pieces, so that filling one overlaps with sending the last.
  static constexpr size_t maxBlockBytes = 4 << 20;
  static constexpr size_t minBlockBytes = 16 << 10;

  explicit Staging(const Driver& cuda) : cuda_(cuda) {}

  Block take(size_t bytes, CUstream stream) {
    size_t size = minBlockBytes;
    while (size < bytes) size *= 4;
    Block block = takeIdle(size, 0);
    if (!block) block = std::make_unique<PinnedBlock>(cuda_, size);
    block->borrower = stream;
    return block;
  }

  // The block is handed out again once the stream has passed its `lastUse`.
  void giveBack(Block block) {
    const std::lock_guard lock(mutex_);
    block->borrower = nullptr;
    returned_[block->size].push_back(std::move(block));
  }

  // Pinning is slower than copying, so the blocks of a long copy are kept for the next one.
  void expect(size_t bytes) {
    if (bytes > keptOfEachSize * maxBlockBytes) keepAllUntil_ = Clock::now() + keepAllFor;
  }

  // Frees what a burst left behind. That may wait for the GPU, so keep it off the event loop.
  void trim() {
    if (Clock::now() < keepAllUntil_.load()) return;
    for (size_t size = maxBlockBytes; size >= minBlockBytes; size /= 4) {
      while (takeIdle(size, keptOfEachSize)) continue;
    }
  }

  void clear() {
    const std::lock_guard lock(mutex_);
    returned_.clear();
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr size_t keptOfEachSize = 32;
  static constexpr std::chrono::seconds keepAllFor{30};

  Block takeIdle(size_t size, size_t leaving) {
    const std::lock_guard lock(mutex_);
    auto& queue = returned_[size];
    if (queue.size() <= leaving || !queue.front()->lastUse.reached()) return nullptr;
    Block block = std::move(queue.front());
    queue.pop_front();
    return block;
  }

  const Driver& cuda_;
  std::mutex mutex_;
  std::atomic<Clock::time_point> keepAllUntil_{Clock::time_point()};
  std::map<size_t, std::deque<Block>> returned_;  // By size, oldest first.
};

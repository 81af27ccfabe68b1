// GPU threads as fibers. A warp runs as far as it can, to a barrier or to its end, before the next
// one starts, and the order of warps alternates: a missing barrier then gives a wrong answer.
#include "scheduler.h"

#include <sys/mman.h>
#include <ucontext.h>

#include <cstdlib>
#include <cstring>
#include <vector>

namespace standin {

Position position;

namespace {

constexpr unsigned warpLanes = 32;
constexpr size_t stackBytes = 128 << 10, maxSharedBytes = 48 << 10;

// Unlike swapcontext, the compiler's own jumps make no system call.
using JumpBuffer = void* [5];

enum class State { running, inWarpInstruction, atBarrier, done };

struct PendingCopy {
  void* to;
  char bytes[16];
  unsigned group;
};

struct Fiber {
  JumpBuffer resumeAt;
  char* stack = nullptr;
  bool started = false;
  State state = State::done;
  WarpInstruction instruction = nullptr;
  void* operands = nullptr;
  std::vector<PendingCopy> copies;
  unsigned committedGroups = 0;
};

struct SharedAllocation {
  const void* key;
  char* data;
  size_t bytes;
};

Fiber fibers[maxBlockThreads];
JumpBuffer scheduler;
const KernelEntry* runningKernel;
const void* runningParams;
std::vector<SharedAllocation> sharedAllocations;
std::optional<LaunchFault> launchFault;

Fiber& currentFiber() { return fibers[position.thread]; }

[[noreturn, gnu::noipa]] void jumpTo(JumpBuffer buffer) { __builtin_longjmp(buffer, 1); }

// Goes straight on to the warp's next lane where it can, which halves the number of jumps.
[[gnu::noipa]] void pause(State state) {
  Fiber& fiber = currentFiber();
  fiber.state = state;
  if (__builtin_setjmp(fiber.resumeAt)) return;
  const unsigned next = position.thread + 1;
  if (next % warpLanes == 0 || !fibers[next].started || fibers[next].state == State::done) {
    jumpTo(scheduler);
  }
  position.thread = next;
  jumpTo(fibers[next].resumeAt);
}

void runThreadsForever() {
  for (;;) {
    runningKernel->run(runningParams);
    if (!currentFiber().copies.empty()) fault(Fault::illegalAddress, "a copy outlives its thread");
    pause(State::done);
  }
}

[[gnu::noipa]] void start(Fiber& fiber) {
  if (!fiber.stack) {
    void* memory =
        mmap(nullptr, stackBytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED || mprotect(memory, 4096, PROT_NONE) != 0) std::abort();
    fiber.stack = static_cast<char*>(memory);
  }
  static ucontext_t context;
  getcontext(&context);
  // Staggered, or the tops of all stacks would compete for the same cache sets.
  context.uc_stack = {fiber.stack, 0, stackBytes - position.thread % 64 * 320};
  makecontext(&context, runThreadsForever, 0);
  fiber.started = true;
  setcontext(&context);
}

[[gnu::noipa]] void resume(unsigned thread) {
  position.thread = thread;
  if (__builtin_setjmp(scheduler)) return;
  if (!currentFiber().started) start(currentFiber());
  jumpTo(currentFiber().resumeAt);
}

// Gives whether any lane is left waiting at a barrier.
bool runWarp(unsigned first) {
  for (;;) {
    const Fiber* lanes = fibers + first;
    void* operands[warpLanes];
    unsigned joined = 0, agreeing = 0, waiting = 0;
    for (unsigned thread = first; thread < first + warpLanes && !launchFault; thread++) {
      if (fibers[thread].state == State::done) continue;
      resume(thread);
      thread = position.thread;
    }
    for (unsigned lane = 0; lane < warpLanes; lane++) {
      waiting += lanes[lane].state == State::atBarrier;
      if (lanes[lane].state != State::inWarpInstruction) continue;
      joined++;
      agreeing += lanes[lane].instruction == lanes[0].instruction;
      operands[lane] = lanes[lane].operands;
    }
    if (joined == 0 || launchFault) return waiting > 0;
    if (agreeing != warpLanes) {
      launchFault = {Fault::illegalInstruction, "not all lanes reach a warp-wide instruction"};
      return false;
    }
    lanes[0].instruction(operands);
  }
}

void runBlock() {
  const unsigned warps = position.blockThreads / warpLanes;
  for (unsigned thread = 0; thread < position.blockThreads; thread++) {
    fibers[thread].state = State::running;
  }
  bool waiting = true;
  for (unsigned round = position.block; waiting && !launchFault; round++) {
    waiting = false;
    for (unsigned i = 0; i < warps; i++) {
      waiting |= runWarp((round % 2 ? warps - 1 - i : i) * warpLanes);
    }
  }
  for (const SharedAllocation& allocation : sharedAllocations) std::free(allocation.data);
  sharedAllocations.clear();
}

}  // namespace

std::optional<LaunchFault> runGrid(const KernelEntry& kernel, unsigned blocks, unsigned threads,
                                   const void* params) {
  runningKernel = &kernel;
  runningParams = params;
  launchFault.reset();
  // Backwards, so that nothing can rely on blocks running in order.
  for (unsigned block = blocks; block-- > 0 && !launchFault;) {
    position = {0, block, threads};
    runBlock();
  }
  if (!launchFault) return std::nullopt;
  for (Fiber& fiber : fibers) {
    fiber.started = false;
    fiber.copies.clear();
  }
  return launchFault;
}

void joinWarp(WarpInstruction instruction, void* operands) {
  currentFiber().instruction = instruction;
  currentFiber().operands = operands;
  pause(State::inWarpInstruction);
}

void joinBlock() { pause(State::atBarrier); }

void* sharedMemory(const void* key, unsigned bytes) {
  size_t total = bytes;
  for (const SharedAllocation& allocation : sharedAllocations) {
    if (allocation.key == key) return allocation.data;
    total += allocation.bytes;
  }
  void* data = nullptr;
  if (total > maxSharedBytes || posix_memalign(&data, 16, bytes) != 0) {
    fault(Fault::outOfResources, "more than 48 KiB of shared memory");
  }
  sharedAllocations.push_back({key, static_cast<char*>(std::memset(data, 0xff, bytes)), bytes});
  return data;
}

bool isShared(const void* address) {
  for (const auto& [key, data, bytes] : sharedAllocations) {
    if (address >= data && address < data + bytes) return true;
  }
  return false;
}

void startCopy(void* to, const void* from) {
  PendingCopy copy{to, {}, currentFiber().committedGroups};
  std::memcpy(copy.bytes, from, sizeof copy.bytes);
  std::memset(to, 0xff, sizeof copy.bytes);
  currentFiber().copies.push_back(copy);
}

void commitCopies() { currentFiber().committedGroups++; }

void waitCopies(unsigned pendingGroups) {
  Fiber& fiber = currentFiber();
  auto copy = fiber.copies.begin();
  for (; copy != fiber.copies.end() && fiber.committedGroups - copy->group > pendingGroups;
       ++copy) {
    std::memcpy(copy->to, copy->bytes, sizeof copy->bytes);
  }
  fiber.copies.erase(fiber.copies.begin(), copy);
}

void fault(Fault kind, const char* reason) {
  launchFault = {kind, reason};
  currentFiber().state = State::done;
  jumpTo(scheduler);
}

}  // namespace standin

// GPU threads as fibers. A warp runs as far as it can, to a barrier or to its end, before the next
// one starts, and the order of warps alternates: a missing barrier then gives a wrong answer.
#include "scheduler.h"

#include <sys/mman.h>
#include <ucontext.h>

#include <cstdlib>
#include <cstring>
#include <vector>

#include "hopper.h"

namespace standin {

Position position;

namespace {

constexpr unsigned warpLanes = 32;
constexpr size_t stackBytes = 128 << 10, maxSharedBytes = 48 << 10;
constexpr unsigned firstLargeAddress = 1024;

// Unlike swapcontext, the compiler's own jumps make no system call.
using JumpBuffer = void* [5];

enum class State { ready, polling, inWarpInstruction, atBarrier, done };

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
char* largeShared;
unsigned largeBytes;
bool progressed;

Fiber& currentFiber() { return fibers[position.thread]; }

[[noreturn, gnu::noipa]] void jumpTo(JumpBuffer buffer) { __builtin_longjmp(buffer, 1); }

// Goes straight on to the warp's next lane where it can, which halves the number of jumps.
[[gnu::noipa]] void pause(State state) {
  Fiber& fiber = currentFiber();
  fiber.state = state;
  if (__builtin_setjmp(fiber.resumeAt)) return;
  const unsigned next = position.thread + 1;
  if (next % warpLanes == 0 || !fibers[next].started || fibers[next].state != State::ready) {
    jumpTo(scheduler);
  }
  position.thread = next;
  jumpTo(fibers[next].resumeAt);
}

void runThreadsForever() {
  for (;;) {
    runningKernel->run(runningParams);
    if (!currentFiber().copies.empty() || hasHopperWork()) {
      fault(Fault::illegalAddress, "a copy or a product outlives its thread");
    }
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

// Does the instruction that a warp has joined in. Gives false if it faults.
[[gnu::noipa]] bool execute(unsigned first, void* const* operands) {
  position.thread = first;
  if (__builtin_setjmp(scheduler)) return false;
  fibers[first].instruction(operands);
  return progressed = true;
}

// Runs a warp until each lane has ended or waits for other warps.
void runWarp(unsigned first) {
  Fiber* lanes = fibers + first;
  for (;;) {
    void* operands[warpLanes];
    unsigned joined = 0, agreeing = 0, polling = 0;
    for (unsigned thread = first; thread < first + warpLanes && !launchFault; thread++) {
      if (fibers[thread].state != State::ready) continue;
      resume(thread);
      thread = position.thread;
    }
    for (unsigned lane = 0; lane < warpLanes; lane++) {
      polling += lanes[lane].state == State::polling;
      if (lanes[lane].state != State::inWarpInstruction) continue;
      joined++;
      agreeing += lanes[lane].instruction == lanes[0].instruction;
      operands[lane] = lanes[lane].operands;
    }
    if (joined == 0 || polling > 0 || launchFault) return;
    if (agreeing != warpLanes) {
      launchFault = {Fault::illegalInstruction, "not all lanes reach a warp-wide instruction"};
      return;
    }
    if (!execute(first, operands)) return;
    for (unsigned lane = 0; lane < warpLanes; lane++) lanes[lane].state = State::ready;
  }
}

// Gives whether any thread was in that state.
bool wake(State state) {
  bool any = false;
  for (unsigned thread = 0; thread < position.blockThreads; thread++) {
    if (fibers[thread].state != state) continue;
    fibers[thread].state = State::ready;
    any = true;
  }
  return any;
}

void runBlock() {
  const unsigned warps = position.blockThreads / warpLanes;
  resetHopper();
  std::memset(largeShared, 0xff, largeBytes);
  for (unsigned thread = 0; thread < position.blockThreads; thread++) {
    fibers[thread].state = State::ready;
  }
  for (unsigned round = position.block, idleRounds = 0; !launchFault; round++) {
    progressed = false;
    for (unsigned i = 0; i < warps; i++) runWarp((round % 2 ? warps - 1 - i : i) * warpLanes);
    const bool polling = wake(State::polling);
    if (!polling && !wake(State::atBarrier)) break;
    idleRounds = polling && !progressed ? idleRounds + 1 : 0;
    if (idleRounds == 2) launchFault = {Fault::illegalInstruction, "the block waits for ever"};
  }
  for (const SharedAllocation& allocation : sharedAllocations) std::free(allocation.data);
  sharedAllocations.clear();
}

}  // namespace

std::optional<LaunchFault> runGrid(const KernelEntry& kernel, unsigned blocks, unsigned threads,
                                   unsigned largeSharedBytes, const void* params) {
  largeBytes = largeSharedBytes;
  if (posix_memalign(reinterpret_cast<void**>(&largeShared), 1024, largeBytes) != 0) std::abort();
  runningKernel = &kernel;
  runningParams = params;
  launchFault.reset();
  // Backwards, so that nothing can rely on blocks running in order.
  for (unsigned block = blocks; block-- > 0 && !launchFault;) {
    position = {0, block, threads};
    runBlock();
  }
  std::free(largeShared);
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

void poll() { pause(State::polling); }
void noteProgress() { progressed = true; }

void* largeSharedMemory(unsigned bytes) {
  if (bytes > largeBytes) fault(Fault::outOfResources, "more shared memory than the launch has");
  return largeShared;
}

char* largeSharedAt(unsigned address) {
  if (address - firstLargeAddress >= largeBytes) {
    fault(Fault::illegalAddress, "the address is not in the launch's shared memory");
  }
  return largeShared + (address - firstLargeAddress);
}

unsigned largeSharedAddress(const void* pointer) {
  return static_cast<const char*>(pointer) - largeShared + firstLargeAddress;
}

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
  return address >= largeShared && address < largeShared + largeBytes;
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

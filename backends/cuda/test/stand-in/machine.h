// What kernels that were compiled for the stand-in may ask of it. It includes no system header, to
// keep their builds short.
#pragma once

namespace standin {

struct Position {
  unsigned thread, block, blockThreads;
};

// Of the thread that is running.
extern Position position;

struct KernelEntry {
  void (*run)(const void* params);
  unsigned paramBytes, maxThreads;
};

// Does a warp-wide instruction, given the address of each lane's operands.
using WarpInstruction = void (*)(void* const* lanes);

// Each of these two returns once all other threads concerned have arrived.
void joinWarp(WarpInstruction instruction, void* operands);
void joinBlock();

// The block's allocation for `key`. It starts out as NaNs.
void* sharedMemory(const void* key, unsigned bytes);
bool isShared(const void* address);

// Copies of 16 bytes, which spoil their target at once and land as late as a GPU may let them.
void startCopy(void* to, const void* from);
void commitCopies();
void waitCopies(unsigned pendingGroups);

// Ends the launch, and fails the context as a GPU would.
enum class Fault { misalignedAddress, illegalAddress, illegalInstruction, outOfResources };
[[noreturn]] void fault(Fault kind, const char* reason);

}  // namespace standin

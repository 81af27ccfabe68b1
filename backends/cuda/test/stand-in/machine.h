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

// What the launch asked for beside that, and addresses in it as wgmma's descriptors have them.
void* largeSharedMemory(unsigned bytes);
unsigned largeSharedAddress(const void* pointer);

// Copies of 16 bytes, which spoil their target at once and land as late as a GPU may let them.
void startCopy(void* to, const void* from);
void commitCopies();
void waitCopies(unsigned pendingGroups);

// The instructions of hopper.cuh.
struct Box {
  const void* map;
  void* shared;
  unsigned corner[3];
};

enum class Elements { int8, int1, bf16, f16 };

struct Product {
  Elements elements;
  void* sums;
  unsigned cols;
  unsigned long long a, b;  // Descriptors. With a of 0, the fragment counts.
  unsigned fragment[4];
  bool transposedA, transposedB, adds;
};

void initBarrier(const void* barrier, unsigned arrivals);
void arrive(const void* barrier, unsigned bytes);
void awaitPhase(const void* barrier, unsigned parity);
void loadBox(const Box& box, const void* barrier);
void storeBox(const Box& box);
void awaitStoredBoxes(unsigned pending);
void startProduct(const Product& product);
void commitProducts();
void awaitProducts(unsigned pendingGroups);

// Ends the launch, and fails the context as a GPU would.
enum class Fault { misalignedAddress, illegalAddress, illegalInstruction, outOfResources };
[[noreturn]] void fault(Fault kind, const char* reason);

}  // namespace standin

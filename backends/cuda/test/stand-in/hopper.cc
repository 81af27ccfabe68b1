// Hopper's barriers, tensor copies and warpgroup products, after the PTX manual. Each copy and
// product is done as late as a GPU may do it, so a missing wait gives a wrong answer.
#include "hopper.h"

#include <cmath>
#include <cstdint>
#include <cstring>
#include <deque>
#include <map>
#include <vector>

#include "scheduler.h"

namespace standin {

namespace {

struct BarrierState {
  unsigned arrivals, missing, parity = 0;
  long bytesDue = 0;
  std::vector<Box> loads = {};
};

struct ThreadWork {
  std::deque<Box> stores;
  std::deque<std::pair<Product, unsigned>> products;  // Each with its group.
  unsigned committedGroups = 0;
};

std::map<const void*, BarrierState> barriers;
ThreadWork work[maxBlockThreads];

// Within each 8 lines of 128 bytes, the line's number is XORed into that of the chunk.
char* swizzled(unsigned address, unsigned swizzleBytes) {
  const unsigned mask = swizzleBytes ? swizzleBytes / 16 - 1 : 0;
  return largeSharedAt(address ^ (address / 128 & mask) * 16);
}

const TensorLayout& layoutOf(const Box& box) {
  const auto& layout = *static_cast<const TensorLayout*>(box.map);
  if (!layout.base) fault(Fault::illegalAddress, "the tensor map was never encoded");
  if (largeSharedAddress(box.shared) % 128) fault(Fault::misalignedAddress, "misaligned box");
  if (box.corner[0] * layout.strides[0] % 16) {
    fault(Fault::illegalInstruction, "a box does not start at a multiple of 16 bytes");
  }
  return layout;
}

unsigned bytesOf(const TensorLayout& layout) {
  return layout.strides[0] * layout.box[0] * layout.box[1] * layout.box[2];
}

// Calls `move(shared, global, bytes)` for each chunk, of which `bytes` lie inside the tensor.
template <class Move>
void forChunks(const Box& box, Move move) {
  const TensorLayout& layout = layoutOf(box);
  const auto& [sizes, strides] = std::tie(layout.sizes, layout.strides);
  const uint64_t rowBytes = sizes[0] * strides[0], first = box.corner[0] * strides[0];
  unsigned address = largeSharedAddress(box.shared);
  for (uint64_t z = box.corner[2]; z < box.corner[2] + layout.box[2]; z++) {
    for (uint64_t y = box.corner[1]; y < box.corner[1] + layout.box[1]; y++) {
      for (uint64_t x = first; x < first + layout.box[0] * strides[0]; x += 16, address += 16) {
        const bool inside = z < sizes[2] && y < sizes[1] && x < rowBytes;
        move(swizzled(address, layout.swizzleBytes),
             layout.base + (inside ? z * strides[2] + y * strides[1] + x : 0),
             inside ? std::min<uint64_t>(rowBytes - x, 16) : 0);
      }
    }
  }
}

// Ends the barrier's phase if nothing is missing.
BarrierState& settled(const void* barrier) {
  const auto found = barriers.find(barrier);
  if (found == barriers.end()) fault(Fault::illegalInstruction, "an uninitialised barrier");
  BarrierState& state = found->second;
  if (state.missing > 0 || state.bytesDue != 0) return state;
  for (const Box& box : state.loads) {
    forChunks(box, [](char* shared, const char* global, size_t bytes) {
      std::memcpy(std::memset(shared, 0, 16), global, bytes);
    });
  }
  state = {state.arrivals, state.arrivals, state.parity ^ 1};
  noteProgress();
  return state;
}

// The 32 bytes of one row of a side in shared memory.
void readRow(uint64_t descriptor, bool transposed, unsigned row, char* to) {
  const auto field = [&](int shift) { return unsigned(descriptor >> shift & 0x3fff) * 16; };
  const unsigned start = field(0), leading = field(16), stride = field(32);
  if (descriptor >> 62 == 0) fault(Fault::illegalInstruction, "a side without a swizzle");
  const unsigned line = 256 >> (descriptor >> 62);
  if (!transposed) {
    for (unsigned byte = 0; byte < 32; byte += 16) {
      std::memcpy(to + byte, swizzled(start + row / 8 * stride + row % 8 * line + byte, line), 16);
    }
    return;
  }
  const unsigned column = start + 2 * row / line * leading + 2 * row % line;
  for (unsigned k = 0; k < 16; k++) {
    std::memcpy(to + 2 * k, swizzled(column + k / 8 * stride + k % 8 * line, line), 2);
  }
}

float fromHalf(uint16_t bits) {
  const int exponent = bits >> 10 & 31, fraction = bits & 1023;
  const float size = exponent == 31 ? (fraction ? NAN : INFINITY)
                     : exponent     ? std::ldexp(1024.f + fraction, exponent - 25)
                                    : std::ldexp(float(fraction), -24);
  return bits >> 15 ? -size : size;
}

union Row {
  char bytes[32];
  int8_t codes[32];
  uint16_t halves[16];
  uint64_t bits[4];
};

struct WideRow {
  float at[16];

  WideRow(const Row& row, Elements elements) {
    for (unsigned k = 0; k < 16; k++) {
      const uint32_t bits = uint32_t{row.halves[k]} << 16;
      std::memcpy(at + k, &bits, 4);
      if (elements == Elements::f16) at[k] = fromHalf(row.halves[k]);
    }
  }
};

template <class Sum, class Dot>
void addToSums(Product* const* lanes, Dot dot) {
  for (unsigned lane = 0; lane < 32; lane++) {
    Sum* sums = static_cast<Sum*>(lanes[lane]->sums);
    for (unsigned i = 0; i < lanes[0]->cols / 2; i++) {
      const Sum product = dot(lane / 4 + i % 4 / 2 * 8, i / 4 * 8 + lane % 4 * 2 + i % 2);
      sums[i] = lanes[lane]->adds ? sums[i] + product : product;
    }
  }
}

// One warp's 16 rows of a product.
__attribute__((optimize("O3"))) void multiply(void* const* operands) {
  const auto lanes = reinterpret_cast<Product* const*>(operands);
  const Product& product = *lanes[0];
  Row a[16], b[256];
  for (unsigned col = 0; col < product.cols; col++) {
    readRow(product.b, product.transposedB, col, b[col].bytes);
  }
  for (unsigned row = 0; product.a && row < 16; row++) {
    readRow(product.a, product.transposedA, position.thread / 32 % 4 * 16 + row, a[row].bytes);
  }
  for (unsigned word = 0; !product.a && word < 4 * 32; word++) {
    const unsigned lane = word / 4, i = word % 4;
    std::memcpy(a[lane / 4 + i % 2 * 8].bytes + i / 2 * 16 + lane % 4 * 4,
                lanes[lane]->fragment + i, 4);
  }
  if (product.elements == Elements::int8) {
    return addToSums<uint32_t>(lanes, [&](unsigned row, unsigned col) {
      int32_t sum = 0;
      for (unsigned k = 0; k < 32; k++) sum += a[row].codes[k] * b[col].codes[k];
      return sum;
    });
  }
  if (product.elements == Elements::int1) {
    return addToSums<uint32_t>(lanes, [&](unsigned row, unsigned col) {
      int32_t sum = 0;
      for (unsigned k = 0; k < 4; k++) sum += __builtin_popcountll(a[row].bits[k] & b[col].bits[k]);
      return sum;
    });
  }
  std::vector<WideRow> left, right;
  for (const Row& row : a) left.emplace_back(row, product.elements);
  for (unsigned col = 0; col < product.cols; col++) right.emplace_back(b[col], product.elements);
  addToSums<float>(lanes, [&](unsigned row, unsigned col) {
    float sum = 0;
    for (unsigned k = 0; k < 16; k++) sum += left[row].at[k] * right[col].at[k];
    return sum;
  });
}

}  // namespace

void resetHopper() {
  barriers.clear();
  for (unsigned thread = 0; thread < position.blockThreads; thread++) {
    work[thread].stores.clear();
    work[thread].products.clear();
  }
}

bool hasHopperWork() {
  return !work[position.thread].stores.empty() || !work[position.thread].products.empty();
}

void initBarrier(const void* barrier, unsigned arrivals) {
  barriers[barrier] = {arrivals, arrivals};
}

void arrive(const void* barrier, unsigned bytes) {
  BarrierState& state = settled(barrier);
  if (state.missing == 0) fault(Fault::illegalInstruction, "too many arrivals at a barrier");
  state.missing--;
  state.bytesDue += bytes;
  noteProgress();
}

void awaitPhase(const void* barrier, unsigned parity) {
  while (settled(barrier).parity == parity) poll();
  noteProgress();
}

void loadBox(const Box& box, const void* barrier) {
  BarrierState& state = settled(barrier);
  forChunks(box, [](char* shared, const char*, size_t) { std::memset(shared, 0xff, 16); });
  state.bytesDue -= bytesOf(layoutOf(box));
  state.loads.push_back(box);
  noteProgress();
}

void storeBox(const Box& box) { work[position.thread].stores.push_back(box); }

void awaitStoredBoxes(unsigned pending) {
  for (auto& stores = work[position.thread].stores; stores.size() > pending; stores.pop_front()) {
    forChunks(stores.front(), [](const char* shared, char* global, size_t bytes) {
      std::memcpy(global, shared, bytes);
    });
  }
}

void startProduct(const Product& product) {
  ThreadWork& own = work[position.thread];
  own.products.emplace_back(product, own.committedGroups);
}

void commitProducts() { work[position.thread].committedGroups++; }

void awaitProducts(unsigned pendingGroups) {
  ThreadWork& own = work[position.thread];
  for (; !own.products.empty() && own.committedGroups - own.products.front().second > pendingGroups;
       own.products.pop_front()) {
    joinWarp(multiply, &own.products.front().first);
  }
}

}  // namespace standin

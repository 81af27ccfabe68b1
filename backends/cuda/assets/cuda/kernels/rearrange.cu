// The copy, paste, gather, unfold and fold ops. The host joins neighbouring elements into the
// widest units that the layout allows, up to a chunk; `bits`, sizes and indices are those of the
// units.
#include "fields.cuh"

constexpr u32 chunkBits = 128, absent = ~0u;

// Fills one chunk or one word of `y`. Unit i is unit `sourceOf(i)` of `x`, or else bits of
// `filler`.
template <class SourceOf>
DEVICE void moveUnits(const u32* x, u32* y, u32 bits, u32 units, u32 filler, SourceOf sourceOf) {
  const u32 own = globalIndex();
  if (bits == chunkBits) {
    if (own >= units) return;
    const u32 source = sourceOf(own);
    Chunk chunk{{filler, filler, filler, filler}};
    if (source != absent) chunk = load<Chunk>(x + 4 * source);
    return store(y + 4 * own, chunk);
  }
  const u32 first = own * (32 / bits), count = countBelow(units, first, 32 / bits);
  u32 word = 0;
#pragma unroll 1
  for (u32 i = 0; i < count; i++) {
    const u32 source = sourceOf(first + i);
    word |= (source == absent ? filler & lowBits(bits) : readField(x, source, bits)) << (i * bits);
  }
  if (count > 0) y[own] = word;
}

struct Copy {
  const u32* x;
  u32* y;
  u32 bits;
  u32 units;
  u32 offset;
  Divisor shape[5];
  u32 strides[5];
};

KERNEL(copy, Copy, 256) {
  moveUnits(p.x, p.y, p.bits, p.units, 0, [&](u32 index) {
    u32 source = p.offset;
#pragma unroll
    for (u32 axis = 4; axis > 0; axis--) {
      source += takeCoordinate(index, p.shape[axis]) * p.strides[axis];
    }
    return source + index * p.strides[0];
  });
}

// Neighbours in `x` are in the same column, and neighbours in `y` in the same row.
struct Transpose {
  const u32* x;
  u32* y;
  u32 offset;
  u32 rows;
  u32 cols;
  u32 colStride;     // In x.
  u32 rowStride;     // In y.
  Divisor shape[3];  // The other axes.
  u32 xStrides[3];
  u32 yStrides[3];
};

// A copy of words, in tiles that pass through shared memory so that reads and writes both coalesce.
KERNEL(transpose, Transpose, 256) {
  struct Tile {
    u32 at[32][33];
  };
  Tile& tile = shared<Tile>();
  u32 rest = blockIndex(), from = p.offset, to = 0;
  const u32 firstCol = takeCoordinate(rest, divideUp(p.cols, 32)) * 32;
  const u32 firstRow = takeCoordinate(rest, divideUp(p.rows, 32)) * 32;
#pragma unroll
  for (u32 axis = 0; axis < 3; axis++) {
    const u32 coordinate = takeCoordinate(rest, p.shape[axis]);
    from += coordinate * p.xStrides[axis];
    to += coordinate * p.yStrides[axis];
  }
#pragma unroll
  for (u32 step = 0; step < 4; step++) {
    const u32 line = 8 * step + warpIndex(), row = firstRow + laneIndex(), col = firstCol + line;
    if (row < p.rows && col < p.cols)
      tile.at[line][laneIndex()] = p.x[from + col * p.colStride + row];
  }
  syncBlock();
#pragma unroll
  for (u32 step = 0; step < 4; step++) {
    const u32 line = 8 * step + warpIndex(), row = firstRow + line, col = firstCol + laneIndex();
    if (row < p.rows && col < p.cols)
      p.y[to + row * p.rowStride + col] = tile.at[laneIndex()][line];
  }
}

struct Paste {
  const u32* x;
  u32* y;
  u32 bits;
  u32 outer;
  u32 length;
  u32 targetLength;
  u32 offset;
  Divisor rowThreads;
};

// A thread moves a chunk, or up to a word's worth of one row.
KERNEL(paste, Paste, 256) {
  u32 row = globalIndex();
  const u32 share = greater(32 / p.bits, 1u), first = takeCoordinate(row, p.rowThreads) * share;
  if (row >= p.outer) return;
  const u32 from = row * p.length + first, to = row * p.targetLength + p.offset + first;
  if (p.bits == chunkBits) {
    store(p.y + 4 * to, load<Chunk>(p.x + 4 * from));
  } else if (p.bits == 32) {
    p.y[to] = p.x[from];
  } else {
    const u32 count = countBelow(p.length, first, share) * p.bits;
    writeBits(p.y, u64(to) * p.bits, count, readBits(p.x, u64(from) * p.bits, count));
  }
}

struct Gather {
  const u32* x;
  const u32* indices;  // A negative index reads as a huge one.
  u32* y;
  u32 bits;
  u32 units;
  u32 rows;
  Divisor cols;
  Divisor count;
};

KERNEL(gather, Gather, 256) {
  moveUnits(p.x, p.y, p.bits, p.units, 0, [&](u32 index) {
    const u32 col = takeCoordinate(index, p.cols), row = p.indices[takeCoordinate(index, p.count)];
    return row < p.rows ? (index * p.rows + row) * p.cols.value + col : absent;
  });
}

struct ConvGeometry {
  const u32* x;
  const u32* fill;  // May be null.
  u32* y;
  u32 bits;
  u32 elementBits;
  u32 units;
  Divisor channels;
  Divisor size[3];
  Divisor kernelSize[3];
  Divisor positions[3];
  Divisor stride[3];
  u32 padding[3];
};

KERNEL(unfold, ConvGeometry, 256) {
  const u32 mask = lowBits(p.elementBits), filler = p.fill ? (*p.fill & mask) * (~0u / mask) : 0;
  moveUnits(p.x, p.y, p.bits, p.units, filler, [&](u32 index) {
    const u32 channel = takeCoordinate(index, p.channels);
    u32 at[3];
#pragma unroll
    for (i32 axis = 2; axis >= 0; axis--) at[axis] = takeCoordinate(index, p.kernelSize[axis]);
#pragma unroll
    for (i32 axis = 2; axis >= 0; axis--) {
      at[axis] += takeCoordinate(index, p.positions[axis]) * p.stride[axis].value - p.padding[axis];
    }
    bool inside = true;
#pragma unroll
    for (u32 axis = 0; axis < 3; axis++) {
      inside &= at[axis] < p.size[axis].value;
      index = index * p.size[axis].value + at[axis];
    }
    return inside ? index * p.channels.value + channel : absent;
  });
}

// A thread sums one element of an image, over the positions of the kernel that cover it.
KERNEL(fold, ConvGeometry, 256) {
  u32 image = globalIndex();
  if (image >= p.units) return;
  const u32 channel = takeCoordinate(image, p.channels);
  u32 padded[3], first[3], end[3];
#pragma unroll
  for (i32 axis = 2; axis >= 0; axis--) {
    padded[axis] = takeCoordinate(image, p.size[axis]) + p.padding[axis];
    const u32 kernelSize = p.kernelSize[axis].value;
    first[axis] =
        padded[axis] < kernelSize ? 0 : p.stride[axis].quotientOf(padded[axis] - kernelSize) + 1;
    end[axis] = lesser(p.stride[axis].quotientOf(padded[axis]) + 1, p.positions[axis].value);
  }
  float sum = 0;
  u32 at[3];
#pragma unroll 1
  for (at[0] = first[0]; at[0] < end[0]; at[0]++) {
#pragma unroll 1
    for (at[1] = first[1]; at[1] < end[1]; at[1]++) {
      for (at[2] = first[2]; at[2] < end[2]; at[2]++) {
        u32 index = image;
#pragma unroll
        for (u32 axis = 0; axis < 3; axis++) index = index * p.positions[axis].value + at[axis];
#pragma unroll
        for (u32 axis = 0; axis < 3; axis++) {
          const u32 tap = padded[axis] - at[axis] * p.stride[axis].value;
          index = index * p.kernelSize[axis].value + tap;
        }
        sum += floatOf(p.x[index * p.channels.value + channel]);
      }
    }
  }
  p.y[globalIndex()] = bitsOf(sum);
}

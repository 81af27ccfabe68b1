// Reductions down the columns of [batch, rows, cols]. A block of 8 warps takes a strip of 32
// columns and `stripRows` rows, so that a warp always reads neighbouring elements.
#pragma once
#include "common.cuh"

constexpr u32 stripWarps = 8;

struct ColumnStrip {
  u32 rows, cols, stripRows;
  u32 matrix, strip, strips, col;

  DEVICE ColumnStrip(u32 rowCount, u32 colCount, u32 rowsOfStrip)
      : rows(rowCount), cols(colCount), stripRows(rowsOfStrip) {
    strips = divideUp(rows, stripRows);
    matrix = blockIndex();
    col = takeCoordinate(matrix, divideUp(cols, warpLanes)) * warpLanes + laneIndex();
    strip = takeCoordinate(matrix, strips);
  }

  // Calls `visit` with the flat index of each of this thread's elements.
  template <class Visit>
  DEVICE void forEach(Visit visit) const {
    if (col >= cols) return;
    const u32 end = lesser(rows, (strip + 1) * stripRows);
#pragma unroll 4
    for (u32 row = strip * stripRows + warpIndex(); row < end; row += stripWarps) {
      visit((matrix * rows + row) * cols + col);
    }
  }

  // Combines the values of a column's threads in a fixed order. Call it once in a kernel.
  template <class T, class Combine>
  DEVICE T reduce(T value, Combine combine) const {
    auto& partial = shared<Vector<T, stripWarps * warpLanes>>();
    partial.at[threadIndex()] = value;
    syncBlock();
    value = partial.at[laneIndex()];
#pragma unroll
    for (u32 warp = 1; warp < stripWarps; warp++) {
      value = combine(value, partial.at[warp * warpLanes + laneIndex()]);
    }
    return value;
  }

  // True for one thread of each column.
  DEVICE bool leads() const { return warpIndex() == 0 && col < cols; }
};

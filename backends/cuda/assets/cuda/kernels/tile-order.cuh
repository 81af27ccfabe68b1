// The order in which a product's tiles are computed.
#pragma once
#include "common.cuh"

struct Tile {
  u32 split, matrix, row, col;
};

// Neighbouring tiles walk down bands, so that they share both operands in the L2 cache.
template <u32 Rows, u32 Cols, u32 Band, class Product>
DEVICE Tile tileAt(const Product& p, u32 index) {
  const u32 down = divideUp(p.m, Rows), across = divideUp(p.n, Cols);
  u32 tile = takeCoordinate(index, down * across);
  const u32 matrix = takeCoordinate(index, p.batch);
  const u32 bandRow = tile / (Band * across) * Band;
  tile -= bandRow * across;
  const u32 row = bandRow + takeCoordinate(tile, lesser(Band, down - bandRow));
  return {index, matrix, row * Rows, tile * Cols};
}

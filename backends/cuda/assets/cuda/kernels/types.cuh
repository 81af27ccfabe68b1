// Kernels include no system header, so that NVRTC alone can compile them.
#pragma once

using i8 = signed char;
using u8 = unsigned char;
using u16 = unsigned short;
using i32 = int;
using u32 = unsigned int;
using i64 = long long;
using u64 = unsigned long long;

constexpr u32 warpLanes = 32;

// Aligned so that it moves in the widest loads and stores.
template <class T, int Count>
struct alignas(sizeof(T) * Count < 16 ? sizeof(T) * Count : 16) Vector {
  T at[Count];
};

// The 16 bytes that one thread moves with one instruction.
using Chunk = Vector<u32, 4>;

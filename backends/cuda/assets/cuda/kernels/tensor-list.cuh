// A launch over a list of tensors, each of which has a run of its blocks. A table gives their
// addresses as distances from itself.
#pragma once
#include "common.cuh"

struct ListPlace {
  u32 member;
  u32 block;  // Counted from the member's first.
};

DEVICE ListPlace ownListPlace(const u32* firstBlocks, u32 members) {
  const u32 member =
      countLeading(members - 1, [&](u32 i) { return firstBlocks[i + 1] <= blockIndex(); });
  return {member, blockIndex() - firstBlocks[member]};
}

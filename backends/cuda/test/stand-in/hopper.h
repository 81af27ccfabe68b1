#pragma once

namespace standin {

// What the stand-in's cuTensorMapEncodeTiled puts into a tensor map.
struct TensorLayout {
  char* base;
  unsigned long long sizes[3], strides[3];
  unsigned box[3], swizzleBytes;
};

// Forgets the barriers and copies of the block before.
void resetHopper();

// Whether the running thread has stores or products under way.
bool hasHopperWork();

}  // namespace standin

// The descriptors by which Hopper's copy engine finds boxes in a tensor. Making one queues nothing.
#pragma once
#include "driver.h"

// As src/tensor-map.ts writes it.
struct TensorLayout {
  double elementBytes, sizes[3], strides[2], box[2], swizzleBytes;
};

inline CUtensorMap tensorMapOf(const Driver& cuda_, CUdeviceptr tensor, const TensorLayout& of) {
  if (!cuda_.cuTensorMapEncodeTiled) throw Failure("unavailable", "tensor maps need CUDA 12");
  const uint64_t sizes[] = {uint64_t(of.sizes[0]), uint64_t(of.sizes[1]), uint64_t(of.sizes[2])};
  const uint64_t strides[] = {uint64_t(of.strides[0]), uint64_t(of.strides[1])};
  const uint32_t box[] = {uint32_t(of.box[0]), uint32_t(of.box[1]), 1}, steps[] = {1, 1, 1};
  const auto type = of.elementBytes == 1   ? CU_TENSOR_MAP_DATA_TYPE_UINT8
                    : of.elementBytes == 2 ? CU_TENSOR_MAP_DATA_TYPE_UINT16
                                           : CU_TENSOR_MAP_DATA_TYPE_UINT32;
  const auto swizzle = of.swizzleBytes == 0    ? CU_TENSOR_MAP_SWIZZLE_NONE
                       : of.swizzleBytes == 32 ? CU_TENSOR_MAP_SWIZZLE_32B
                       : of.swizzleBytes == 64 ? CU_TENSOR_MAP_SWIZZLE_64B
                                               : CU_TENSOR_MAP_SWIZZLE_128B;
  CUtensorMap map{};
  CUDA(cuTensorMapEncodeTiled, &map, type, 3, reinterpret_cast<void*>(tensor), sizes, strides, box,
       steps, CU_TENSOR_MAP_INTERLEAVE_NONE, swizzle, CU_TENSOR_MAP_L2_PROMOTION_L2_256B,
       CU_TENSOR_MAP_FLOAT_OOB_FILL_NONE);
  return map;
}

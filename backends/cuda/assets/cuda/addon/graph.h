// Launches that run one after another, and that the driver takes in one call.
#pragma once
#include <vector>

#include "driver.h"

// Every kernel takes one struct.
struct Launch {
  CUfunction function;
  unsigned blocks, threads, sharedBytes;
  void* params;
};

class Graph {
 public:
  explicit Graph(const Driver& cuda) : cuda_(cuda) { CUDA(cuGraphCreate, &graph_, 0); }
  Graph(const Graph&) = delete;

  // The driver lets runs that are already queued finish.
  ~Graph() {
    if (executable_) cuda_.cuGraphExecDestroy(executable_);
    cuda_.cuGraphDestroy(graph_);
  }

  // Before the first run, the nodes are added in order. After it, a node keeps its function, and a
  // change leaves queued runs as they are.
  void set(size_t index, Launch launch) {
    CUDA_KERNEL_NODE_PARAMS_v1 node{};
    node.func = launch.function;
    node.gridDimX = launch.blocks;
    node.blockDimX = launch.threads;
    node.gridDimY = node.gridDimZ = node.blockDimY = node.blockDimZ = 1;
    node.sharedMemBytes = launch.sharedBytes;
    node.kernelParams = &launch.params;
    if (executable_) {
      CUDA(cuGraphExecKernelNodeSetParams, executable_, nodes_.at(index), &node);
      return;
    }
    CUgraphNode added = nullptr;
    const CUgraphNode* last = nodes_.empty() ? nullptr : &nodes_.back();
    CUDA(cuGraphAddKernelNode, &added, graph_, last, last ? 1 : 0, &node);
    nodes_.push_back(added);
  }

  void run(CUstream stream) {
    if (!executable_) {
      CUgraphExec made = nullptr;
      CUDA(cuGraphInstantiate_v2, &made, graph_, nullptr, nullptr, 0);
      executable_ = made;
    }
    CUDA(cuGraphLaunch, executable_, stream);
  }

 private:
  const Driver& cuda_;
  CUgraph graph_ = nullptr;
  CUgraphExec executable_ = nullptr;
  std::vector<CUgraphNode> nodes_;
};

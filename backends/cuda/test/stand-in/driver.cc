// A stand-in for libcuda, built against NVIDIA's cuda.h. It refuses what a driver would refuse.
//
//   STAND_IN_ARCH=75           the GPU that it claims to be; below 75 it has no memory pools, and
//                              as 90 it has an H100's multiprocessors and CUDA 12
//   STAND_IN_FAIL=cuInit:100   makes a function return that code without doing anything
#include <dlfcn.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <string>
#include <vector>

#include "context.h"
#include "hopper.h"

// Tells the addon that this is no GPU.
extern "C" const int lowbitStandIn = 1;

namespace {

constexpr size_t memoryBytes = size_t{1} << 30;

std::mutex stateMutex, executionMutex;
CUctx_st context;
bool initialised = false;
thread_local CUcontext current = nullptr;

int arch() {
  const char* setting = std::getenv("STAND_IN_ARCH");
  return setting ? std::atoi(setting) : 80;
}

int maxSharedBytes() {
  return 1024 * (arch() == 90 ? 227 : arch() >= 80 ? 163 : arch() == 75 ? 64 : 96);
}

std::optional<CUresult> injectedResult(const std::string& function) {
  const char* setting = std::getenv("STAND_IN_FAIL");
  if (!setting || std::string(setting).rfind(function + ":", 0) != 0) return std::nullopt;
  return CUresult(std::atoi(setting + function.size() + 1));
}

#define REQUIRE(condition, error) \
  if (!(condition)) return CUDA_ERROR_##error

#define ENTER                                                       \
  if (const auto result = injectedResult(__func__)) return *result; \
  std::unique_lock lock(stateMutex)

#define ENTER_DEVICE(device)             \
  ENTER;                                 \
  REQUIRE(initialised, NOT_INITIALIZED); \
  REQUIRE(device == 0, INVALID_DEVICE)

// Releasing works after a fault too, so that leaks can be told apart from it.
#define ENTER_TO_RELEASE \
  ENTER;                 \
  REQUIRE(current == &context && context.users > 0, INVALID_CONTEXT)

#define ENTER_CONTEXT \
  ENTER_TO_RELEASE;   \
  if (context.fault) return context.fault

#define ENTER_STREAM(stream) \
  ENTER_CONTEXT;             \
  REQUIRE(context.streams.count(stream), INVALID_HANDLE)

template <class Work>
CUresult enqueue(CUstream stream, Work work) {
  stream->queue.push_back([work] { return work(), CUDA_SUCCESS; });
  return CUDA_SUCCESS;
}

// Runs a stream to its end or to a moment. Other threads may queue more in the meantime.
CUresult drain(std::unique_lock<std::mutex>& lock, CUstream stream, const Moment* until = nullptr) {
  lock.unlock();
  const std::lock_guard executing(executionMutex);
  lock.lock();
  while (!context.fault && !stream->queue.empty() && !(until && until->reached)) {
    const auto work = std::move(stream->queue.front());
    stream->queue.pop_front();
    lock.unlock();
    const CUresult result = work();
    lock.lock();
    context.fault = result;
  }
  return context.fault;
}

void* hostPointer(CUdeviceptr address) { return reinterpret_cast<void*>(address); }

CUresult allocate(Allocations& allocations, CUdeviceptr* address, size_t bytes) {
  void* memory = nullptr;
  REQUIRE(bytes > 0, INVALID_VALUE);
  REQUIRE(posix_memalign(&memory, 256, bytes) == 0, OUT_OF_MEMORY);
  *address = CUdeviceptr(std::memset(memory, 0xa5, bytes));
  allocations[*address] = bytes;
  return CUDA_SUCCESS;
}

CUresult allocateOnDevice(CUdeviceptr* address, size_t bytes) {
  REQUIRE(bytes <= memoryBytes - context.deviceBytes, OUT_OF_MEMORY);
  const CUresult result = allocate(context.device, address, bytes);
  if (result == CUDA_SUCCESS) context.deviceBytes += bytes;
  return result;
}

bool forgetOnDevice(CUdeviceptr address) {
  if (!context.device.count(address)) return false;
  context.deviceBytes -= context.device[address];
  return context.device.erase(address);
}

CUresult errorOf(standin::Fault fault) {
  constexpr CUresult errors[] = {CUDA_ERROR_MISALIGNED_ADDRESS, CUDA_ERROR_ILLEGAL_ADDRESS,
                                 CUDA_ERROR_ILLEGAL_INSTRUCTION,
                                 CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES};
  return errors[int(fault)];
}

}  // namespace

CUresult cuGetErrorName(CUresult error, const char** name) {
#define NAMED(suffix) {CUDA_ERROR_##suffix, "CUDA_ERROR_" #suffix}
  static const std::map<CUresult, const char*> names{
      NAMED(INVALID_VALUE),      NAMED(OUT_OF_MEMORY),       NAMED(NO_DEVICE),
      NAMED(INVALID_IMAGE),      NAMED(INVALID_CONTEXT),     NAMED(INVALID_HANDLE),
      NAMED(NOT_FOUND),          NAMED(ILLEGAL_ADDRESS),     NAMED(LAUNCH_OUT_OF_RESOURCES),
      NAMED(MISALIGNED_ADDRESS), NAMED(ILLEGAL_INSTRUCTION), NAMED(NOT_SUPPORTED)};
  REQUIRE(names.count(error), INVALID_VALUE);
  *name = names.at(error);
  return CUDA_SUCCESS;
}

CUresult cuGetErrorString(CUresult, const char** meaning) {
  *meaning = "from the stand-in";
  return CUDA_SUCCESS;
}

CUresult cuInit(unsigned flags) {
  ENTER;
  REQUIRE(flags == 0, INVALID_VALUE);
  initialised = true;
  return CUDA_SUCCESS;
}

CUresult cuDriverGetVersion(int* version) {
  *version = arch() == 90 ? 12080 : CUDA_VERSION;
  return CUDA_SUCCESS;
}

CUresult cuDeviceGet(CUdevice* device, int ordinal) {
  ENTER_DEVICE(ordinal);
  *device = 0;
  return CUDA_SUCCESS;
}

CUresult cuDeviceGetName(char* name, int length, CUdevice device) {
  ENTER_DEVICE(device);
  // One is a GeForce, so that the kernels' paths for those run too.
  std::snprintf(name, length, "CPU stand-in for %ssm_%d", arch() == 75 ? "GeForce " : "", arch());
  return CUDA_SUCCESS;
}

CUresult cuDeviceTotalMem(size_t* bytes, CUdevice device) {
  ENTER_DEVICE(device);
  *bytes = memoryBytes;
  return CUDA_SUCCESS;
}

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice device) {
  ENTER_DEVICE(device);
  const std::map<CUdevice_attribute, int> values{
      {CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR, arch() / 10},
      {CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR, arch() % 10},
      {CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT, arch() == 90 ? 132 : 4},
      {CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN, maxSharedBytes()},
      {CU_DEVICE_ATTRIBUTE_INTEGRATED, arch() == 72},
      {CU_DEVICE_ATTRIBUTE_MEMORY_POOLS_SUPPORTED, arch() >= 75}};
  REQUIRE(values.count(attribute), INVALID_VALUE);
  *value = values.at(attribute);
  return CUDA_SUCCESS;
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* retained, CUdevice device) {
  ENTER_DEVICE(device);
  context.users++;
  *retained = &context;
  return CUDA_SUCCESS;
}

// Stricter than a driver: whatever is left belongs to nobody, so the test process is stopped.
CUresult cuDevicePrimaryCtxRelease(CUdevice device) {
  ENTER_DEVICE(device);
  REQUIRE(context.users > 0, INVALID_CONTEXT);
  if (--context.users > 0) return CUDA_SUCCESS;
  const size_t leaks = context.streams.size() + context.events.size() + context.modules.size() +
                       context.device.size() + context.pinned.size() + context.graphs.size() +
                       context.executables.size();
  if (leaks > 0 && !context.fault) {
    std::fprintf(stderr, "stand-in: %zu driver objects were never released\n", leaks);
    std::abort();
  }
  context = {};
  return CUDA_SUCCESS;
}

CUresult cuCtxSetCurrent(CUcontext chosen) {
  ENTER;
  REQUIRE(chosen == &context && context.users > 0, INVALID_CONTEXT);
  current = chosen;
  return CUDA_SUCCESS;
}

CUresult cuStreamCreate(CUstream* stream, unsigned flags) {
  ENTER_CONTEXT;
  REQUIRE(flags <= CU_STREAM_NON_BLOCKING, INVALID_VALUE);
  context.streams.insert(*stream = new CUstream_st);
  return CUDA_SUCCESS;
}

CUresult cuStreamSynchronize(CUstream stream) {
  ENTER_STREAM(stream);
  return drain(lock, stream);
}

CUresult cuStreamDestroy(CUstream stream) {
  ENTER_TO_RELEASE;
  REQUIRE(context.streams.erase(stream), INVALID_HANDLE);
  delete stream;
  return CUDA_SUCCESS;
}

CUresult cuLaunchHostFunc(CUstream stream, CUhostFn function, void* data) {
  ENTER_STREAM(stream);
  return enqueue(stream, [=] { function(data); });
}

CUresult cuEventCreate(CUevent* event, unsigned flags) {
  ENTER_CONTEXT;
  context.events.insert(*event = new CUevent_st{!(flags & CU_EVENT_DISABLE_TIMING)});
  return CUDA_SUCCESS;
}

CUresult cuEventRecord(CUevent event, CUstream stream) {
  ENTER_STREAM(stream);
  REQUIRE(context.events.count(event), INVALID_HANDLE);
  event->stream = stream;
  event->moment = std::make_shared<Moment>();
  return enqueue(stream, [moment = event->moment] {
    moment->time = std::chrono::steady_clock::now();
    moment->reached = true;
  });
}

CUresult cuEventQuery(CUevent event) {
  ENTER_CONTEXT;
  REQUIRE(context.events.count(event), INVALID_HANDLE);
  REQUIRE(!event->moment || event->moment->reached, NOT_READY);
  return CUDA_SUCCESS;
}

CUresult cuEventSynchronize(CUevent event) {
  ENTER_CONTEXT;
  REQUIRE(context.events.count(event), INVALID_HANDLE);
  const auto moment = event->moment;
  return moment ? drain(lock, event->stream, moment.get()) : CUDA_SUCCESS;
}

CUresult cuEventElapsedTime(float* milliseconds, CUevent start, CUevent end) {
  ENTER_CONTEXT;
  for (CUevent event : {start, end}) {
    REQUIRE(context.events.count(event) && event->timed && event->moment, INVALID_HANDLE);
    REQUIRE(event->moment->reached, NOT_READY);
  }
  const auto elapsed = end->moment->time - start->moment->time;
  *milliseconds = std::chrono::duration<float, std::milli>(elapsed).count();
  return CUDA_SUCCESS;
}

CUresult cuEventDestroy(CUevent event) {
  ENTER_TO_RELEASE;
  REQUIRE(context.events.erase(event), INVALID_HANDLE);
  delete event;
  return CUDA_SUCCESS;
}

CUresult cuMemAlloc(CUdeviceptr* address, size_t bytes) {
  ENTER_CONTEXT;
  return allocateOnDevice(address, bytes);
}

// At once: the manual does not promise that queued work is waited for.
CUresult cuMemFree(CUdeviceptr address) {
  ENTER_TO_RELEASE;
  REQUIRE(forgetOnDevice(address), INVALID_VALUE);
  std::free(hostPointer(address));
  return CUDA_SUCCESS;
}

CUresult cuMemAllocAsync(CUdeviceptr* address, size_t bytes, CUstream stream) {
  ENTER_STREAM(stream);
  REQUIRE(arch() >= 75, NOT_SUPPORTED);
  return allocateOnDevice(address, bytes);
}

CUresult cuMemFreeAsync(CUdeviceptr address, CUstream stream) {
  ENTER_STREAM(stream);
  REQUIRE(forgetOnDevice(address), INVALID_VALUE);
  return enqueue(stream, [address] { std::free(hostPointer(address)); });
}

CUresult cuMemHostAlloc(void** memory, size_t bytes, unsigned) {
  ENTER_CONTEXT;
  CUdeviceptr address = 0;
  const CUresult result = allocate(context.pinned, &address, bytes);
  *memory = hostPointer(address);
  return result;
}

CUresult cuMemFreeHost(void* memory) {
  ENTER_TO_RELEASE;
  REQUIRE(context.pinned.erase(CUdeviceptr(memory)), INVALID_VALUE);
  std::free(memory);
  return CUDA_SUCCESS;
}

// Pageable memory is refused: a driver would take it, but block the caller.
CUresult cuMemcpyHtoDAsync(CUdeviceptr to, const void* from, size_t bytes, CUstream stream) {
  ENTER_STREAM(stream);
  REQUIRE(context.device.holds(to, bytes), INVALID_VALUE);
  REQUIRE(context.pinned.holds(CUdeviceptr(from), bytes), INVALID_VALUE);
  return enqueue(stream, [=] { std::memcpy(hostPointer(to), from, bytes); });
}

CUresult cuMemcpyDtoHAsync(void* to, CUdeviceptr from, size_t bytes, CUstream stream) {
  ENTER_STREAM(stream);
  REQUIRE(context.device.holds(from, bytes), INVALID_VALUE);
  REQUIRE(context.pinned.holds(CUdeviceptr(to), bytes), INVALID_VALUE);
  return enqueue(stream, [=] { std::memcpy(to, hostPointer(from), bytes); });
}

CUresult cuMemcpyDtoDAsync(CUdeviceptr to, CUdeviceptr from, size_t bytes, CUstream stream) {
  ENTER_STREAM(stream);
  REQUIRE(context.device.holds(to, bytes) && context.device.holds(from, bytes), INVALID_VALUE);
  return enqueue(stream, [=] { std::memcpy(hostPointer(to), hostPointer(from), bytes); });
}

CUresult cuMemsetD32Async(CUdeviceptr to, unsigned value, size_t words, CUstream stream) {
  ENTER_STREAM(stream);
  REQUIRE(to % 4 == 0 && context.device.holds(to, 4 * words), INVALID_VALUE);
  return enqueue(stream,
                 [=] { std::fill_n(static_cast<unsigned*>(hostPointer(to)), words, value); });
}

// An image is what nvrtc.cc makes: the architecture, and the path of a shared library.
CUresult cuModuleLoadData(CUmodule* module, const void* image) {
  ENTER_CONTEXT;
  const std::string prefix = "stand-in sm_" + std::to_string(arch()) + " ";
  const char* text = static_cast<const char*>(image);
  REQUIRE(std::strncmp(text, prefix.c_str(), prefix.size()) == 0, INVALID_IMAGE);
  void* library = dlopen(text + prefix.size(), RTLD_NOW | RTLD_LOCAL);
  REQUIRE(library, INVALID_IMAGE);
  context.modules.insert(*module = new CUmod_st{library});
  return CUDA_SUCCESS;
}

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  ENTER_CONTEXT;
  REQUIRE(context.modules.count(module), INVALID_HANDLE);
  *function =
      static_cast<CUfunction>(dlsym(module->library, ("kernel_" + std::string(name)).c_str()));
  REQUIRE(*function, NOT_FOUND);
  context.functions.emplace(*function, 48 << 10);
  return CUDA_SUCCESS;
}

CUresult cuFuncSetAttribute(CUfunction function, CUfunction_attribute attribute, int bytes) {
  ENTER_CONTEXT;
  REQUIRE(context.functions.count(function), INVALID_HANDLE);
  REQUIRE(attribute == CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES, NOT_SUPPORTED);
  REQUIRE(bytes <= maxSharedBytes(), INVALID_VALUE);
  context.functions[function] = bytes;
  return CUDA_SUCCESS;
}

// From CUDA 12, so the header lacks it. Types 0 to 2 are unsigned integers of 1, 2 and 4 bytes.
extern "C" CUresult cuTensorMapEncodeTiled(void* map, int type, unsigned rank, void* base,
                                           const uint64_t* sizes, const uint64_t* strides,
                                           const unsigned* box, const unsigned* steps,
                                           int interleave, int swizzle, int, int fill) {
  ENTER_CONTEXT;
  REQUIRE(arch() == 90 && type <= 2 && rank == 3 && !interleave && !fill, NOT_SUPPORTED);
  standin::TensorLayout layout{static_cast<char*>(base), {}, {}, {}, swizzle ? 16u << swizzle : 0};
  uint64_t bytes = 1 << type;
  for (unsigned axis = 0; axis < rank; axis++) {
    REQUIRE(sizes[axis] > 0 && sizes[axis] <= 1ull << 32 && steps[axis] == 1, INVALID_VALUE);
    REQUIRE(box[axis] > 0 && box[axis] <= 256, INVALID_VALUE);
    REQUIRE(axis == 0 || strides[axis - 1] % 16 == 0, INVALID_VALUE);
    layout.sizes[axis] = sizes[axis];
    layout.strides[axis] = axis == 0 ? 1 << type : strides[axis - 1];
    layout.box[axis] = box[axis];
    bytes += (sizes[axis] - 1) * layout.strides[axis];
  }
  REQUIRE(uintptr_t(map) % 64 == 0 && uintptr_t(base) % 16 == 0, INVALID_VALUE);
  REQUIRE((box[0] << type) % 16 == 0 && swizzle <= 3, INVALID_VALUE);
  REQUIRE(!swizzle || box[0] << type == layout.swizzleBytes, NOT_SUPPORTED);
  REQUIRE(context.device.holds(CUdeviceptr(base), bytes), INVALID_VALUE);
  std::memcpy(map, &layout, sizeof layout);
  return CUDA_SUCCESS;
}

CUresult cuModuleUnload(CUmodule module) {
  ENTER_TO_RELEASE;
  REQUIRE(context.modules.erase(module), INVALID_HANDLE);
  delete module;
  return CUDA_SUCCESS;
}

// Checks a launch, and copies its parameters.
static CUresult workOf(const CUDA_KERNEL_NODE_PARAMS& launch, std::function<CUresult()>& work) {
  REQUIRE(context.functions.count(launch.func), INVALID_HANDLE);
  const auto& kernel = *reinterpret_cast<const standin::KernelEntry*>(launch.func);
  const unsigned blocks = launch.gridDimX, threads = launch.blockDimX;
  const unsigned dynamicBytes = launch.sharedMemBytes;
  REQUIRE(blocks > 0 && blocks <= 0x7fffffff, INVALID_VALUE);
  REQUIRE(launch.kernelParams && kernel.paramBytes <= 4096, INVALID_VALUE);
  REQUIRE(threads > 0 && threads <= std::min(kernel.maxThreads, standin::maxBlockThreads),
          INVALID_VALUE);
  REQUIRE(launch.gridDimY == 1 && launch.gridDimZ == 1, NOT_SUPPORTED);
  REQUIRE(launch.blockDimY == 1 && launch.blockDimZ == 1, NOT_SUPPORTED);
  REQUIRE(threads % 32 == 0 && !launch.extra, NOT_SUPPORTED);
  REQUIRE(dynamicBytes <= context.functions[launch.func], INVALID_VALUE);
  const char* bytes = static_cast<const char*>(launch.kernelParams[0]);
  work = [=, &kernel, copy = std::vector(bytes, bytes + kernel.paramBytes)] {
    alignas(64) char aligned[4096];
    std::copy(copy.begin(), copy.end(), aligned);
    const auto fault = standin::runGrid(kernel, blocks, threads, dynamicBytes, aligned);
    if (fault) std::fprintf(stderr, "stand-in: %s\n", fault->reason);
    return fault ? errorOf(fault->kind) : CUDA_SUCCESS;
  };
  return CUDA_SUCCESS;
}

CUresult cuLaunchKernel(CUfunction function, unsigned blocks, unsigned gridY, unsigned gridZ,
                        unsigned threads, unsigned blockY, unsigned blockZ, unsigned dynamicBytes,
                        CUstream stream, void** params, void** extra) {
  ENTER_STREAM(stream);
  std::function<CUresult()> work;
  const CUresult result = workOf(
      {function, blocks, gridY, gridZ, threads, blockY, blockZ, dynamicBytes, params, extra}, work);
  if (result == CUDA_SUCCESS) stream->queue.push_back(work);
  return result;
}

CUresult cuGraphCreate(CUgraph* graph, unsigned flags) {
  ENTER_CONTEXT;
  REQUIRE(flags == 0, INVALID_VALUE);
  context.graphs.insert(*graph = new CUgraph_st);
  return CUDA_SUCCESS;
}

CUresult cuGraphAddKernelNode(CUgraphNode* node, CUgraph graph, const CUgraphNode* after,
                              size_t afterCount, const CUDA_KERNEL_NODE_PARAMS* launch) {
  ENTER_CONTEXT;
  REQUIRE(context.graphs.count(graph), INVALID_HANDLE);
  auto& nodes = graph->nodes;
  REQUIRE(nodes.empty() ? afterCount == 0 : afterCount == 1 && *after == &nodes.back(),
          NOT_SUPPORTED);
  CUgraphNode_st added{nodes.size(), launch->func, {}};
  const CUresult result = workOf(*launch, added.work);
  if (result == CUDA_SUCCESS) *node = &nodes.emplace_back(added);
  return result;
}

CUresult cuGraphInstantiate(CUgraphExec* executable, CUgraph graph, CUgraphNode*, char*, size_t) {
  ENTER_CONTEXT;
  REQUIRE(context.graphs.count(graph), INVALID_HANDLE);
  context.executables.insert(*executable = new CUgraphExec_st{graph, graph->nodes});
  return CUDA_SUCCESS;
}

// The node's graph must still exist.
CUresult cuGraphExecKernelNodeSetParams(CUgraphExec executable, CUgraphNode node,
                                        const CUDA_KERNEL_NODE_PARAMS* launch) {
  ENTER_CONTEXT;
  REQUIRE(context.executables.count(executable), INVALID_HANDLE);
  REQUIRE(context.graphs.count(executable->source), INVALID_HANDLE);
  REQUIRE(node == &executable->source->nodes.at(node->index), INVALID_VALUE);
  REQUIRE(launch->func == node->function, NOT_SUPPORTED);
  return workOf(*launch, executable->nodes[node->index].work);
}

CUresult cuGraphLaunch(CUgraphExec executable, CUstream stream) {
  ENTER_STREAM(stream);
  REQUIRE(context.executables.count(executable), INVALID_HANDLE);
  for (const CUgraphNode_st& node : executable->nodes) stream->queue.push_back(node.work);
  return CUDA_SUCCESS;
}

CUresult cuGraphExecDestroy(CUgraphExec executable) {
  ENTER_TO_RELEASE;
  REQUIRE(context.executables.erase(executable), INVALID_HANDLE);
  delete executable;
  return CUDA_SUCCESS;
}

CUresult cuGraphDestroy(CUgraph graph) {
  ENTER_TO_RELEASE;
  REQUIRE(context.graphs.erase(graph), INVALID_HANDLE);
  delete graph;
  return CUDA_SUCCESS;
}

// The bindings. src/addon.ts describes them, and is their only caller.
#include <napi.h>

#include <functional>

#include "compiler.h"
#include "gpu.h"

namespace {

using Call = const Napi::CallbackInfo&;
using Napi::Env;
using Napi::Value;

Napi::Error errorOf(Env env, const std::exception& exception) {
  const auto* failure = dynamic_cast<const Failure*>(&exception);
  Napi::Error error = Napi::Error::New(env, exception.what());
  error.Set("code", failure ? failure->code : "device-failure");
  return error;
}

// Runs on a worker thread, and gives the function that then makes the promise's value.
using Answer = std::function<Value(Env)>;
using Work = std::function<Answer()>;

class Job : public Napi::AsyncWorker {
 public:
  // `kept` stays alive until the work is done.
  static Value start(Napi::Env env, Work work, Value kept = {}) {
    auto* job = new Job(env, std::move(work));
    if (!kept.IsEmpty()) job->kept_ = Napi::Persistent(kept);
    job->Queue();
    return job->deferred_.Promise();
  }

 private:
  Job(Napi::Env env, Work work) : AsyncWorker(env), deferred_(env), work_(std::move(work)) {}

  void Execute() override {
    try {
      answer_ = work_();
    } catch (...) {
      exception_ = std::current_exception();
    }
    // What the work holds of the driver is released here, where its context is current.
    work_ = nullptr;
  }

  void OnOK() override {
    try {
      if (exception_) std::rethrow_exception(exception_);
      deferred_.Resolve(answer_           ? answer_(Env())
                        : kept_.IsEmpty() ? Env().Undefined()
                                          : kept_.Value());
    } catch (const std::exception& exception) {
      deferred_.Reject(errorOf(Env(), exception).Value());
    }
  }

  Napi::Promise::Deferred deferred_;
  Napi::Reference<Value> kept_;
  Work work_;
  Answer answer_;
  std::exception_ptr exception_;
};

// A function whose C++ exceptions become errors with a code.
void define(Napi::Object target, const char* name, std::function<Value(Call)> body) {
  target[name] = Napi::Function::New(target.Env(), [body](Call call) {
    try {
      return body(call);
    } catch (const Napi::Error&) {
      throw;
    } catch (const std::exception& exception) {
      throw errorOf(call.Env(), exception);
    }
  });
}

size_t sizeOf(Value value) { return value.As<Napi::Number>().Int64Value(); }

CUdeviceptr addressOf(Value value) {
  bool lossless = false;
  return value.As<Napi::BigInt>().Uint64Value(&lossless);
}

Strings stringsOf(Value value) {
  const auto array = value.As<Napi::Array>();
  Strings strings;
  for (uint32_t i = 0; i < array.Length(); i++) strings.push_back(array.Get(i).As<Napi::String>());
  return strings;
}

template <class Number>
Value arrayOf(Env env, const std::vector<Number>& numbers) {
  auto array = Napi::Array::New(env);
  for (const Number number : numbers) array[array.Length()] = static_cast<double>(number);
  return array;
}

Value objectOf(Env env, const GpuFacts& facts) {
  auto object = Napi::Object::New(env);
  object["name"] = std::string(facts.name);
  object["arch"] = facts.arch;
  object["driverVersion"] = facts.driverVersion;
  object["multiprocessors"] = facts.multiprocessors;
  object["sharedBytes"] = facts.sharedBytes;
  object["memoryBytes"] = static_cast<double>(facts.memoryBytes);
  object["integrated"] = facts.integrated;
  object["emulated"] = facts.emulated;
  return object;
}

// Members are destroyed last to first, so the GPU outlives its events.
struct Wait {
  std::shared_ptr<Gpu> gpu;
  std::unique_ptr<Event> start;
  std::unique_ptr<Fence> fence;

  // Blocks.
  float milliseconds() {
    gpu->enter().await(*fence);
    return fence->event.millisecondsSince(*start);
  }
};

// Events around the work that `enqueue` queues, which starts once all of it is queued.
std::shared_ptr<Wait> queueTimed(const std::shared_ptr<Gpu>& gpu, Napi::Function enqueue) {
  const Hold hold = gpu->enter().hold();
  const std::shared_ptr<Wait> wait(new Wait{gpu, gpu->timestamp(), nullptr});
  enqueue.Call({});
  wait->fence = gpu->enter().fence(true);
  return wait;
}

void defineQueueing(Napi::Object object, const std::shared_ptr<Gpu>& gpu) {
  const auto command = [&](const char* name, void (*body)(Gpu&, Call)) {
    define(object, name, [gpu, body](Call call) {
      body(gpu->enter(), call);
      return call.Env().Undefined();
    });
  };
  define(object, "allocate", [gpu](Call call) {
    return Napi::BigInt::New(call.Env(), uint64_t{gpu->enter().allocate(sizeOf(call[0]))});
  });
  command("free", [](Gpu& gpu, Call call) { gpu.free(addressOf(call[0])); });
  command("clear", [](Gpu& gpu, Call call) { gpu.clear(addressOf(call[0]), sizeOf(call[1])); });
  command("copy", [](Gpu& gpu, Call call) {
    gpu.copy(addressOf(call[0]), addressOf(call[1]), sizeOf(call[2]));
  });
  command("upload", [](Gpu& gpu, Call call) {
    const auto bytes = call[1].As<Napi::Uint8Array>();
    gpu.upload(addressOf(call[0]), bytes.Data(), bytes.ElementLength());
  });
  command("reserveShared",
          [](Gpu& gpu, Call call) { gpu.reserveShared(sizeOf(call[0]), sizeOf(call[1])); });
  command("encodeTensorMap", [](Gpu& gpu, Call call) {
    gpu.encodeTensorMap(call[0].As<Napi::Uint8Array>().Data(), addressOf(call[1]),
                        *reinterpret_cast<TensorLayout*>(call[2].As<Napi::Float64Array>().Data()));
  });
  command("launch", [](Gpu& gpu, Call call) {
    gpu.launch(sizeOf(call[0]), sizeOf(call[1]), sizeOf(call[2]),
               call[3].As<Napi::Int32Array>().Data());
  });
  define(object, "createGraph",
         [gpu](Call call) { return Napi::Number::New(call.Env(), gpu->enter().createGraph()); });
  command("setGraphNode", [](Gpu& gpu, Call call) {
    gpu.setGraphNode(sizeOf(call[0]), sizeOf(call[1]), sizeOf(call[2]), sizeOf(call[3]),
                     sizeOf(call[4]), call[5].As<Napi::Int32Array>().Data());
  });
  command("launchGraph", [](Gpu& gpu, Call call) { gpu.launchGraph(sizeOf(call[0])); });
  command("destroyGraph", [](Gpu& gpu, Call call) { gpu.destroyGraph(sizeOf(call[0])); });
}

void defineWaiting(Napi::Object object, const std::shared_ptr<Gpu>& gpu) {
  define(object, "loadModule", [gpu](Call call) {
    const auto bytes = call[0].As<Napi::Uint8Array>();
    const std::string image(reinterpret_cast<const char*>(bytes.Data()), bytes.ElementLength());
    return Job::start(call.Env(), [gpu, image, names = stringsOf(call[1])]() -> Answer {
      return [kernels = gpu->enter().loadModule(image, names)](Env env) {
        return arrayOf(env, kernels);
      };
    });
  });
  define(object, "download", [gpu](Call call) {
    auto target = call[1].As<Napi::Uint8Array>();
    const size_t bytes = target.ElementLength();
    const std::shared_ptr<Wait> wait(
        new Wait{gpu, nullptr, gpu->enter().fence(false, addressOf(call[0]), bytes)});
    const auto work = [wait, to = target.Data(), bytes]() -> Answer {
      wait->gpu->enter().await(*wait->fence, to, bytes);
      return nullptr;
    };
    return Job::start(call.Env(), work, target);
  });
  define(object, "time", [gpu](Call call) {
    const auto wait = queueTimed(gpu, call[0].As<Napi::Function>());
    return Job::start(call.Env(), [wait]() -> Answer {
      const float milliseconds = wait->milliseconds();
      return [milliseconds](Env env) { return Napi::Number::New(env, milliseconds); };
    });
  });
  define(object, "close", [gpu](Call call) {
    return Job::start(call.Env(), [gpu]() -> Answer {
      gpu->close();
      return nullptr;
    });
  });
}

// These stop the event loop. Only the timing of a kernel's candidates, once for a shape, uses them.
void defineBlocking(Napi::Object object, const std::shared_ptr<Gpu>& gpu) {
  define(object, "readWordNow", [gpu](Call call) {
    uint32_t word = 0;
    const auto fence = gpu->enter().fence(false, addressOf(call[0]), sizeof word);
    gpu->await(*fence, reinterpret_cast<unsigned char*>(&word), sizeof word);
    return Napi::Number::New(call.Env(), word);
  });
  define(object, "timeNow", [gpu](Call call) {
    const auto wait = queueTimed(gpu, call[0].As<Napi::Function>());
    return Napi::Number::New(call.Env(), wait->milliseconds());
  });
}

void defineCublas(Napi::Object object, const std::shared_ptr<Gpu>& gpu) {
  define(object, "openCublas", [gpu](Call call) {
    gpu->enter().cublas = std::make_unique<Cublas>(call[0].As<Napi::String>());
    return Napi::Number::New(call.Env(), gpu->cublas->version());
  });
  define(object, "prepareMatmul", [gpu](Call call) -> Value {
    const auto shape = reinterpret_cast<MatmulShape*>(call[0].As<Napi::Float64Array>().Data());
    const auto matmul = gpu->enter().cublas->prepare(*shape);
    return matmul ? arrayOf<size_t>(call.Env(), {matmul->handle, matmul->workspaceBytes})
                  : call.Env().Undefined();
  });
  define(object, "matmul", [gpu](Call call) {
    gpu->enter().matmul(sizeOf(call[0]), {addressOf(call[1]), addressOf(call[2]),
                                          addressOf(call[3]), addressOf(call[4])});
    return call.Env().Undefined();
  });
}

Value openGpu(Call call) {
  return Job::start(call.Env(), [path = call[0].As<Napi::String>().Utf8Value()]() -> Answer {
    const auto gpu = std::make_shared<Gpu>(path);
    gpu->open();
    return [gpu](Env env) {
      auto object = Napi::Object::New(env);
      object["facts"] = objectOf(env, gpu->facts);
      defineQueueing(object, gpu);
      defineWaiting(object, gpu);
      defineBlocking(object, gpu);
      defineCublas(object, gpu);
      return object;
    };
  });
}

Value describeCompiler(Call call) {
  return Job::start(call.Env(), [paths = stringsOf(call[0])]() -> Answer {
    return [facts = Compiler(paths).facts()](Env env) {
      auto object = Napi::Object::New(env);
      object["major"] = facts.major;
      object["minor"] = facts.minor;
      object["archs"] = arrayOf(env, facts.archs);
      return object;
    };
  });
}

Value compile(Call call) {
  const Strings paths = stringsOf(call[0]), names = stringsOf(call[1]);
  const Strings texts = stringsOf(call[2]), options = stringsOf(call[3]);
  return Job::start(call.Env(), [=]() -> Answer {
    return [compiled = Compiler(paths).compile(names, texts, options)](Env env) {
      auto object = Napi::Object::New(env);
      object["cubin"] = Napi::Buffer<char>::Copy(env, compiled.cubin.data(), compiled.cubin.size());
      object["ptx"] = compiled.ptx;
      object["log"] = compiled.log;
      return object;
    };
  });
}

Napi::Object initialise(Env, Napi::Object exports) {
  define(exports, "openGpu", openGpu);
  define(exports, "describeCompiler", describeCompiler);
  define(exports, "compile", compile);
  return exports;
}

}  // namespace

NODE_API_MODULE(lowbit_cuda, initialise)

// NVRTC, which needs no driver. Everything here blocks.
#pragma once
#include <memory>
#include <vector>

#include "api.h"
#include "library.h"

using Strings = std::vector<std::string>;

struct CompilerFacts {
  int major = 0, minor = 0;
  std::vector<int> archs;
};

struct Compiled {
  std::string cubin, ptx, log;
};

#define NVRTC(name, ...) check(#name, name(__VA_ARGS__))

class Compiler {
 public:
  // NVRTC is the last of `paths`. Those before it are libraries that it would not find by itself.
  explicit Compiler(const Strings& paths) : libraries_(paths.begin(), paths.end()) {}

  CompilerFacts facts() const {
    CompilerFacts facts;
    int count = 0;
    NVRTC(nvrtcVersion, &facts.major, &facts.minor);
    NVRTC(nvrtcGetNumSupportedArchs, &count);
    facts.archs.resize(count);
    NVRTC(nvrtcGetSupportedArchs, facts.archs.data());
    return facts;
  }

  // The first file is the program, and the others are its headers.
  Compiled compile(const Strings& names, const Strings& texts, const Strings& options) const {
    const auto name = pointersTo(names), text = pointersTo(texts);
    nvrtcProgram program = nullptr;
    NVRTC(nvrtcCreateProgram, &program, text.at(0), name.at(0), text.size() - 1, text.data() + 1,
          name.data() + 1);
    const std::unique_ptr<nvrtcProgram, decltype(nvrtcDestroyProgram)> owner(&program,
                                                                             nvrtcDestroyProgram);
    const auto output = [&](auto getSize, auto get) {
      size_t size = 0;
      check("measuring NVRTC's output", getSize(program, &size));
      std::string bytes(size, '\0');
      if (size > 0) check("fetching NVRTC's output", get(program, bytes.data()));
      return bytes;
    };
    const auto result = nvrtcCompileProgram(program, options.size(), pointersTo(options).data());
    const std::string log = output(nvrtcGetProgramLogSize, nvrtcGetProgramLog).c_str();
    if (result != NVRTC_SUCCESS) {
      throw Failure("device-failure", "NVRTC could not compile " + names[0] + ": " + log);
    }
    return {output(nvrtcGetCUBINSize, nvrtcGetCUBIN), output(nvrtcGetPTXSize, nvrtcGetPTX).c_str(),
            log};
  }

 private:
  static void check(const std::string& call, nvrtcResult result) {
    if (result != NVRTC_SUCCESS) {
      throw Failure("device-failure", call + " failed with error " + std::to_string(result));
    }
  }

  static std::vector<const char*> pointersTo(const Strings& strings) {
    std::vector<const char*> pointers;
    for (const std::string& string : strings) pointers.push_back(string.c_str());
    return pointers;
  }

  const std::vector<Library> libraries_;

#define ENTRY(name, ...) \
  nvrtcResult (*name)(__VA_ARGS__) = libraries_.back().find<nvrtcResult(__VA_ARGS__)>(#name);
  NVRTC_FUNCTIONS(ENTRY)
#undef ENTRY
};

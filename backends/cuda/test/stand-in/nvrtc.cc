// A stand-in for NVRTC. It hands the sources that it is given to g++, with the headers
// of instructions replaced, and keeps the libraries beside its own, under the hash of what went
// into them.
#include <dlfcn.h>
#include <nvrtc.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <map>
#include <string>

namespace fs = std::filesystem;

struct _nvrtcProgram {
  std::string name;
  std::map<std::string, std::string> files;
  std::string log, image;
};

namespace {

constexpr int archs[] = {61, 72, 75, 80, 87, 90};

fs::path ownPath() {
  Dl_info info;
  dladdr(reinterpret_cast<void*>(&ownPath), &info);
  return info.dli_fname;
}

std::string forShell(const fs::path& path) {
  std::string text = "'";
  for (const char letter : path.string()) text += letter == '\'' ? "'\\''" : std::string(1, letter);
  return text + "'";
}

// With the processor's own fused multiply-adds, results round as a GPU's do. Kernels are sanitized
// whenever the process is.
std::string compilerCommand(int arch) {
  const bool sanitized = dlsym(RTLD_DEFAULT, "__asan_init");
  return std::string(
             "env -u LD_PRELOAD g++ -std=c++17 -march=native -fno-math-errno "
             "-fno-strict-aliasing ") +
         "-fvisibility=hidden -Wall -Wextra -Werror -Wno-unknown-pragmas -shared -fPIC " +
         (sanitized ? "-O1 -fsanitize=address" : "-O2") +
         " -D__CUDA_ARCH__=" + std::to_string(10 * arch);
}

bool build(_nvrtcProgram& program, int arch, const fs::path& library) {
  const fs::path folder = library.string() + "." + std::to_string(gettid());
  fs::create_directories(folder);
  for (const auto& [name, text] : program.files) std::ofstream(folder / name) << text;
  const std::string command = "cd " + forShell(folder) + " && " + compilerCommand(arch) +
                              " -I. -I" + forShell(ownPath().parent_path()) + " -x c++ " +
                              forShell(program.name) + " -x none " + forShell(ownPath()) +
                              " -o kernels.so 2>&1";
  FILE* output = popen(command.c_str(), "r");
  for (int letter; output && (letter = std::fgetc(output)) != EOF;) program.log += char(letter);
  const bool built = output && pclose(output) == 0;
  if (built) fs::rename(folder / "kernels.so", library);
  fs::remove_all(folder);
  return built;
}

nvrtcResult give(const std::string& text, size_t* size) {
  *size = text.size() + 1;
  return NVRTC_SUCCESS;
}

nvrtcResult give(const std::string& text, char* bytes) {
  std::strcpy(bytes, text.c_str());
  return NVRTC_SUCCESS;
}

}  // namespace

nvrtcResult nvrtcVersion(int* major, int* minor) {
  const char* arch = std::getenv("STAND_IN_ARCH");
  *major = arch && std::atoi(arch) == 90 ? 12 : 11;
  *minor = 8;
  return NVRTC_SUCCESS;
}

nvrtcResult nvrtcGetNumSupportedArchs(int* count) {
  *count = std::size(archs);
  return NVRTC_SUCCESS;
}

nvrtcResult nvrtcGetSupportedArchs(int* supported) {
  std::copy(std::begin(archs), std::end(archs), supported);
  return NVRTC_SUCCESS;
}

nvrtcResult nvrtcCreateProgram(nvrtcProgram* program, const char* source, const char* name,
                               int headerCount, const char* const* headers,
                               const char* const* headerNames) {
  *program = new _nvrtcProgram{name, {{name, source}}, "", ""};
  for (int i = 0; i < headerCount; i++) (*program)->files[headerNames[i]] = headers[i];
  for (const char* header : {"hopper.cuh", "instructions.cuh"}) (*program)->files.erase(header);
  return NVRTC_SUCCESS;
}

nvrtcResult nvrtcCompileProgram(nvrtcProgram program, int optionCount, const char* const* options) {
  int arch = 0;
  for (int i = 0; i < optionCount; i++) std::sscanf(options[i], "--gpu-architecture=sm_%d", &arch);
  if (arch == 0) return NVRTC_ERROR_INVALID_OPTION;
  std::string inputs;
  for (const auto& [name, text] : program->files) inputs += name + text;
  // Most modules are the same for every architecture, and are built once.
  inputs += compilerCommand(inputs.find("__CUDA_ARCH__") == std::string::npos ? 0 : arch);
  const fs::path library =
      ownPath().parent_path() /
      (program->name + "-" + std::to_string(std::hash<std::string>{}(inputs)) + ".so");
  if (!fs::exists(library) && !build(*program, arch, library)) return NVRTC_ERROR_COMPILATION;
  program->image = "stand-in sm_" + std::to_string(arch) + " " + library.string();
  return NVRTC_SUCCESS;
}

nvrtcResult nvrtcGetProgramLogSize(nvrtcProgram program, size_t* size) {
  return give(program->log, size);
}
nvrtcResult nvrtcGetProgramLog(nvrtcProgram program, char* log) { return give(program->log, log); }
nvrtcResult nvrtcGetCUBINSize(nvrtcProgram program, size_t* size) {
  return give(program->image, size);
}
nvrtcResult nvrtcGetCUBIN(nvrtcProgram program, char* cubin) { return give(program->image, cubin); }
nvrtcResult nvrtcGetPTXSize(nvrtcProgram, size_t* size) { return give("", size); }
nvrtcResult nvrtcGetPTX(nvrtcProgram, char* ptx) { return give("", ptx); }

nvrtcResult nvrtcDestroyProgram(nvrtcProgram* program) {
  delete *program;
  *program = nullptr;
  return NVRTC_SUCCESS;
}

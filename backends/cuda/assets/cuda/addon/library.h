// Shared libraries that are opened at run time.
#pragma once
#include <dlfcn.h>

#include <stdexcept>
#include <string>

// Reaches JavaScript as an Error whose `code` is one of LowbitError's.
struct Failure : std::runtime_error {
  const char* code;

  Failure(const char* errorCode, const std::string& message)
      : std::runtime_error(message), code(errorCode) {}
};

// Never closed: the driver runs threads and exit handlers of its own.
class Library {
 public:
  explicit Library(const std::string& path)
      : path_(path), handle_(dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL)) {
    if (!handle_) throw Failure("unavailable", dlerror());
  }

  bool has(const char* name) const { return dlsym(handle_, name) != nullptr; }

  template <class Function>
  Function* find(const char* name) const {
    if (!has(name)) throw Failure("unavailable", path_ + " is too old to have " + name);
    return reinterpret_cast<Function*>(dlsym(handle_, name));
  }

 private:
  std::string path_;
  void* handle_;
};

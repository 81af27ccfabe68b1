"""Serves the PyTorch peers to lowbit's harness. A message is a line of JSON, then its tensors' bytes."""

import importlib
import itertools
import json
import math
import os
import sys
import threading
import time

sys.dont_write_bytecode = True

# What each peer imports, and the further relative error that its own arithmetic is allowed.
LIBRARIES = {
    "torch": ("torch", {"slack": 0}),
    "torch-bf16": ("torch", {"slack": 1e-2, "arithmetic": "bf16"}),
    "torchao": ("torchao", {"slack": 5e-3}),
    "bitsandbytes": ("bitsandbytes", {"slack": 2e-2}),
}


class Peer:
    """One method for each request. It returns the reply's fields, and any tensors as `outputs`."""

    def __init__(self):
        self.runs = {}
        self.keys = itertools.count()

    def open(self, library, threads):
        module, traits = LIBRARIES[library]
        importlib.import_module("numpy")
        importlib.import_module("torch").set_num_threads(threads)
        self.library = library
        return {"version": importlib.import_module(module).__version__, **traits}

    def load(self, workload, settings, **tensors):
        from torch_routes import routes_of

        self.routes = routes_of(self.library, workload, settings, tensors)
        return {"names": list(self.routes)}

    def prepare(self, route):
        run, outputs, facts = self.routes[route]()
        key = next(self.keys)
        self.runs[key] = run
        return {"key": key, "outputs": outputs, **facts}

    def time(self, key, count):
        run = self.runs[key]
        start = time.perf_counter_ns()
        for _ in range(count):
            run()
        return {"ns": time.perf_counter_ns() - start}

    def drop(self, key):
        del self.runs[key]
        return {}

    def settle(self):
        """Waits for OpenMP's threads to stop spinning."""
        window = 0.005
        for _ in range(200):
            before = time.process_time()
            time.sleep(window)
            if time.process_time() - before < window / 4:
                break
        return {}


def read_tensor(stream, dtype, shape):
    import torch

    tensor = torch.empty(math.prod(shape), dtype={"f32": torch.float32, "i8": torch.int8}[dtype])
    stream.readinto(memoryview(tensor.numpy()).cast("B"))
    return tensor.reshape(shape)


def failure_of(error):
    if isinstance(error, ModuleNotFoundError):
        package = error.name.split(".")[0]
        return {"code": "unavailable", "message": f"not installed; run pip install {package}"}
    message = str(error).strip().split("\n")[0][:300]
    return {"code": "device-failure", "message": f"{type(error).__name__}: {message}"}


def exit_with_parent(parent):
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def serve():
    # Libraries print as they please, so replies get the real standard output to themselves.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    threading.Thread(target=exit_with_parent, args=[os.getppid()], daemon=True).start()
    peer = Peer()
    requests = sys.stdin.buffer
    for line in iter(requests.readline, b""):
        message = json.loads(line)
        tensors = {name: read_tensor(requests, **form) for name, form in message["tensors"].items()}
        try:
            reply = getattr(peer, message["request"])(**message["fields"], **tensors)
        except Exception as error:
            reply = {"failure": failure_of(error)}
        outputs = {
            name: memoryview(tensor.detach().float().contiguous().reshape(-1).numpy()).cast("B")
            for name, tensor in reply.pop("outputs", {}).items()
        }
        sizes = {name: len(data) for name, data in outputs.items()}
        replies.write(json.dumps({**reply, "sizes": sizes}).encode() + b"\n")
        replies.writelines(outputs.values())
        replies.flush()


if __name__ == "__main__":
    serve()

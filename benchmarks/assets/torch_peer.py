"""Serves the PyTorch peers to the harness. A message is a line of JSON, then its tensors' bytes."""

import gc
import importlib
import itertools
import json
import math
import os
import sys
import threading
import time
import warnings

sys.dont_write_bytecode = True
# The profiler, which counts memory here, would announce each start and stop.
os.environ.setdefault("KINETO_LOG_LEVEL", "6")


class Peer:
    """One method for each request. It returns the reply's fields, and any tensors as `outputs`."""

    def __init__(self):
        self.routes = {}
        self.runs = {}
        self.keys = itertools.count()

    def open(self, library, precision, processor, threads, stand_in):
        importlib.import_module("numpy")
        from torch_targets import open_target

        self.target = open_target(library, precision, processor, threads, stand_in)
        version = importlib.import_module(library).__version__
        # Later collections need not walk all that the imports made.
        gc.freeze()
        return {"version": version, "deviceName": self.target.device_name}

    def load(self, workload, settings, **tensors):
        from torch_routes import routes_of

        tensors = {name: tensor.to(self.target.device) for name, tensor in tensors.items()}
        self.routes = routes_of(self.target, workload, settings, tensors)
        return {"names": list(self.routes)}

    def unload(self):
        """Lets go of the inputs that no prepared route uses."""
        if self.routes:
            self.routes = {}
            self.release()
        return {}

    def prepare(self, route):
        run = self.routes[route]()
        key = next(self.keys)
        self.runs[key] = run
        return {"key": key}

    def outputs(self, key):
        """A route that fails here is dropped."""
        run = self.runs.pop(key)
        with run.scope():
            outputs = run.outputs()
            peak_bytes = run.peak_bytes()
        self.runs[key] = run
        return {"outputs": outputs, "stateBytes": run.state_bytes(), "peakBytes": peak_bytes}

    def time(self, key, count):
        run = self.runs[key]
        with run.scope():
            return {"ns": self.target.time_ns(run, count)}

    def drop(self, key):
        self.runs.pop(key, None)
        self.release()
        return {}

    def release(self):
        gc.collect()
        self.target.release_memory()

    def settle(self):
        """Waits for OpenMP's threads to stop spinning. No route is prepared after it, until a load."""
        self.unload()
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
    if stream.readinto(memoryview(tensor.numpy()).cast("B")) < tensor.nbytes:
        sys.exit("the harness ended in the middle of a tensor")
    return tensor.reshape(shape)


def bytes_of(tensor):
    return memoryview(tensor.detach().cpu().float().contiguous().reshape(-1).numpy()).cast("B")


def failure_of(error):
    """What a library lacks, or this machine lacks for it, is told apart from its going wrong."""
    kind = type(error)
    message = str(error).strip().split("\n")[0][:300]
    if isinstance(error, ModuleNotFoundError) and "." not in (error.name or "."):
        return {"code": "unavailable", "message": f"not installed; run pip install {error.name}"}
    if isinstance(error, ImportError):
        return {"code": "unavailable", "message": message}
    if isinstance(error, NotImplementedError) or "STATUS_NOT_SUPPORTED" in message:
        return {"code": "unsupported", "message": message}
    if kind.__module__.startswith(("torch._dynamo", "torch._inductor", "triton")):
        return {"code": "unsupported", "message": f"torch.compile does not work here: {message}"}
    if "MemoryError" in kind.__name__ or "can't allocate memory" in message:
        return {"code": "out-of-memory", "message": message or "out of memory"}
    return {"code": "device-failure", "message": f"{kind.__name__}: {message}"}


def exit_with_parent(parent):
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def answer(peer, message, requests, replies):
    tensors = {name: read_tensor(requests, **form) for name, form in message["tensors"].items()}
    try:
        reply = getattr(peer, message["request"])(**message["fields"], **tensors)
        outputs = {name: bytes_of(tensor) for name, tensor in reply.pop("outputs", {}).items()}
    except Exception as error:  # noqa: BLE001 - any failure of a library belongs to one row
        reply, outputs = {"failure": failure_of(error)}, {}
    sizes = {name: len(data) for name, data in outputs.items()}
    replies.write(json.dumps({**reply, "sizes": sizes}).encode() + b"\n")
    replies.writelines(outputs.values())
    replies.flush()


def serve():
    # Libraries print as they please, so replies get the real standard output to themselves.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    # Asking which kernels take a shape warns of each that does not.
    warnings.simplefilter("ignore", UserWarning)
    threading.Thread(target=exit_with_parent, args=[os.getppid()], daemon=True).start()
    peer = Peer()
    requests = sys.stdin.buffer
    for line in iter(requests.readline, b""):
        answer(peer, json.loads(line), requests, replies)


if __name__ == "__main__":
    serve()

"""Where a peer's work runs, and how it is timed there."""

import contextlib
import dataclasses
import time
import weakref
from collections.abc import Callable

import torch


@dataclasses.dataclass(eq=False)
class Run:
    """One way of doing a problem, ready to go."""

    step: Callable
    """Does the work once. Only this is timed."""
    outputs: Callable
    """Does the work from the start, and gives the tensors to check."""
    state_bytes: Callable = lambda: None
    scope: Callable = contextlib.nullcontext
    """Settings that hold around many steps, as a program would make them once."""
    peak_bytes: Callable = lambda: None
    """The most that its tensors hold during a step. It is called after `outputs`."""


def stateless(step, **more):
    """The route of a step that gives its own outputs."""
    return lambda: Run(step, step, **more)


class Cpu:
    on_cuda = False
    device = "cpu"
    device_name = None

    def __init__(self, library, precision):
        self.library = library
        self.precision = precision

    def time_ns(self, run, count):
        step = run.step
        start = time.perf_counter_ns()
        for _ in range(count):
            step()
        return time.perf_counter_ns() - start

    def release_memory(self):
        pass


class Cuda:
    """`api` is `torch.cuda`, or its stand-in."""

    on_cuda = True
    # The stream is held for about this many cycles a second, and for no longer than the limit.
    CYCLES_PER_SECOND = 2e9
    MAX_HOLD_SECONDS = 0.05

    def __init__(self, library, precision, api, device):
        self.library = library
        self.precision = precision
        self.api = api
        self.device = device
        self.device_name = api.get_device_name()
        self.enqueue_seconds = weakref.WeakKeyDictionary()

    def enqueue(self, run, count):
        step = run.step
        start = time.perf_counter()
        for _ in range(count):
            step()
        seconds = (time.perf_counter() - start) / count
        self.enqueue_seconds[run] = min(seconds, self.enqueue_seconds.get(run, seconds))

    def time_ns(self, run, count):
        """The stream spins while Python queues the steps, so the events time the GPU's work."""
        if run not in self.enqueue_seconds:
            # This step also refills the allocator's cache.
            self.enqueue(run, 1)
        hold = min(1.5 * count * self.enqueue_seconds[run] + 1e-4, self.MAX_HOLD_SECONDS)
        start, end = (self.api.Event(enable_timing=True) for _ in range(2))
        self.api.synchronize()
        self.api._sleep(int(hold * self.CYCLES_PER_SECOND))
        start.record()
        self.enqueue(run, count)
        end.record()
        end.synchronize()
        return start.elapsed_time(end) * 1e6

    def release_memory(self):
        """Other processes share the GPU, so PyTorch's cache must not keep what it has freed."""
        self.api.empty_cache()
        self.enqueue_seconds.clear()


class CudaStandIn:
    """The calls above for tensors on the CPU, where all work is done as soon as it is queued."""

    class Event:
        def __init__(self, enable_timing):
            self.seconds = None

        def record(self):
            self.seconds = time.perf_counter()

        def synchronize(self):
            pass

        def elapsed_time(self, end_event):
            return (end_event.seconds - self.seconds) * 1e3

    def get_device_name(self):
        return "the CPU, standing in for a GPU"

    def _sleep(self, cycles):
        pass

    def synchronize(self):
        pass

    def empty_cache(self):
        pass


def check_gpu(precision):
    if not torch.cuda.is_available():
        cause = "finds no GPU" if torch.version.cuda else "was built without CUDA"
        raise ImportError(f"PyTorch {torch.__version__} {cause}")
    if precision != "f32" and torch.cuda.get_device_capability() < (8, 0):
        raise NotImplementedError(f"this GPU has no {precision} arithmetic")
    # A build that has no code for this GPU shows only when a kernel is launched.
    torch.ones(1, device="cuda").add_(1).item()


def open_target(library, precision, processor, threads, stand_in):
    torch.set_num_threads(threads)
    torch.set_grad_enabled(False)
    if processor == "cpu":
        return Cpu(library, precision)
    torch.set_float32_matmul_precision("high" if precision == "tf32" else "highest")
    if stand_in:
        return Cuda(library, precision, CudaStandIn(), "cpu")
    check_gpu(precision)
    return Cuda(library, precision, torch.cuda, "cuda")

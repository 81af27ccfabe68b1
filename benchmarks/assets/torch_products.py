"""Dense and sparse products in PyTorch."""

import functools
import timeit

import torch
from torch.nn import functional
from torch_targets import stateless


def onednn_linear(x, w, bias=None):
    """What torch.compile lowers a linear layer to. Off Intel's CPUs it often beats the BLAS."""
    return torch.ops.mkldnn._linear_pointwise(x, w, bias, "none", [], "")


def has_onednn(target):
    return not target.on_cuda and torch.backends.mkldnn.is_available()


def linears_of(target):
    """The ways to compute `x @ w.T`."""
    return {"mm": functional.linear, **({"oneDNN": onednn_linear} if has_onednn(target) else {})}


def gemm(target, params, a, b):
    c = a.new_empty(len(a), len(b))
    routes = {"mm": stateless(lambda: {"c": torch.mm(a, b.T, out=c)})}
    if has_onednn(target):
        routes["oneDNN"] = stateless(lambda: {"c": onednn_linear(a, b)})
    return routes


def qlinear(a, b, signed, prepacked):
    """The function that runs oneDNN's quantized linear layer, with a as s8 or as u8."""
    codes, zero = (a, 0) if signed else ((a.int() + 128).to(torch.uint8), 128)
    scales, zeros = torch.ones(len(b)), torch.zeros(len(b), dtype=torch.int64)

    def pack():
        return torch.ops.onednn.qlinear_prepack(b, list(a.shape))

    packed = pack() if prepacked else None

    def run():
        weights = pack() if packed is None else packed
        output = (1.0, 0, torch.float32, "none", [], "")
        product = torch.ops.onednn.qlinear_pointwise
        return {"c": product(codes, 1.0, zero, weights, scales, zeros, None, *output)}

    return run


@functools.cache
def has_tuned_s8s8():
    """On some CPUs oneDNN falls back on scalar code for it, which takes minutes at real sizes."""
    a, b = (torch.ones(rows, 256, dtype=torch.int8) for rows in (32, 256))
    try:
        signed, unsigned = (
            min(timeit.repeat(qlinear(a, b, kind, True), number=1, repeat=3))
            for kind in (True, False)
        )
    except RuntimeError:
        return False
    return signed < 10 * unsigned


def padded(matrix):
    """On CUDA, `_int_mm` wants over 16 rows, and other sizes that are multiples of 8."""
    rows, columns = (-size % 32 for size in matrix.shape)
    return functional.pad(matrix, (0, columns, 0, rows)) if rows or columns else matrix


def gemm_int8(target, params, a, b):
    m, n = len(a), len(b)
    if target.on_cuda:
        a, b = padded(a), padded(b)
    c = a.new_empty(len(a), len(b), dtype=torch.int32)
    outputs = {"c": c[:m, :n]}

    def int_mm():
        # A row-major a and a column-major b is the layout of cuBLASLt's int8 tensor core kernels.
        torch._int_mm(a, b.T, out=c)
        return outputs

    def onednn(signed):
        return lambda: stateless(qlinear(a, b, signed, params["prepacked"]))()

    routes = {"_int_mm": stateless(int_mm)}
    if has_onednn(target):
        routes["oneDNN u8s8"] = onednn(signed=False)
        if has_tuned_s8s8():
            routes["oneDNN s8s8"] = onednn(signed=True)
    return routes


def linear_step(target, params, x, w, dy):
    """The three products that autograd would run, without its bookkeeping."""

    def step(linear):
        return lambda: {"y": linear(x, w), "dx": linear(dy, w.T), "dw": linear(dy.T, x.T)}

    return {name: stateless(step(linear)) for name, linear in linears_of(target).items()}


def spmm(target, params, x, sources, targets):
    """The GCN matrix of the graph, with reverse edges and self-loops, in CSR form."""
    nodes = len(x)
    a, b, loops = sources.long(), targets.long(), torch.arange(nodes, device=x.device)
    entries = torch.cat([a * nodes + b, b * nodes + a, loops * (nodes + 1)]).unique()
    rows, columns = entries // nodes, entries % nodes
    degrees = rows.bincount()
    starts = functional.pad(degrees.cumsum(0), (1, 0))
    values = (degrees[rows] * degrees[columns]).float().rsqrt()
    matrix = torch.sparse_csr_tensor(starts.int(), columns.int(), values, (nodes, nodes))
    y = torch.zeros_like(x)
    routes = {"CSR addmm": stateless(lambda: {"y": torch.addmm(y, matrix, x, beta=0, out=y)})}
    if not target.on_cuda:
        routes["CSR reduce"] = stateless(lambda: {"y": torch.sparse.mm(matrix, x, "sum")})
    return routes

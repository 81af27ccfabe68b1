"""Each workload in PyTorch. A route gives the function to time, its outputs, and further facts."""

import functools
import timeit

import torch
from torch.nn import functional

torch.set_grad_enabled(False)


def stateless(run):
    return lambda: (run, run(), {})


def onednn_linear(x, w):
    """What torch.compile lowers a linear layer to. Off Intel's CPUs it often beats the BLAS."""
    return torch.ops.mkldnn._linear_pointwise(x, w, None, "none", [], "")


def gemm(params, a, b):
    c = a.new_empty(len(a), len(b))
    return {
        "mm": stateless(lambda: {"c": torch.mm(a, b.T, out=c)}),
        "oneDNN": stateless(lambda: {"c": onednn_linear(a, b)}),
    }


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
            min(timeit.repeat(qlinear(a, b, kind, True), number=1, repeat=3)) for kind in (True, False)
        )
    except RuntimeError:
        return False
    return signed < 10 * unsigned


def gemm_int8(params, a, b):
    c = torch.empty(len(a), len(b), dtype=torch.int32)

    def onednn(signed):
        return lambda: stateless(qlinear(a, b, signed, params["prepacked"]))()

    return {
        "_int_mm": stateless(lambda: {"c": torch._int_mm(a, b.T, out=c)}),
        "oneDNN u8s8": onednn(signed=False),
        **({"oneDNN s8s8": onednn(signed=True)} if has_tuned_s8s8() else {}),
    }


def linear_step(params, x, w, dy):
    """The three products that autograd would run, without its bookkeeping."""

    def step(linear):
        return stateless(lambda: {"y": linear(x, w), "dx": linear(dy, w.T), "dw": linear(dy.T, x.T)})

    return {"mm": step(functional.linear), "oneDNN": step(onednn_linear)}


def attention(params, q, k, v):
    queries, keys = params["seq"], params["keys"]
    options = {"enable_gqa": params["heads"] != params["kvHeads"]}
    if params["causal"] and queries == keys:
        options["is_causal"] = True
    elif params["causal"]:
        options["attn_mask"] = torch.ones(queries, keys, dtype=torch.bool).tril(keys - queries)
    attend = functional.scaled_dot_product_attention
    return {"SDPA": stateless(lambda: {"out": attend(q, k, v, **options)})}


class OneDnnLinear(torch.autograd.Function):
    @staticmethod
    def forward(context, x, w, bias):
        context.save_for_backward(x, w)
        return torch.ops.mkldnn._linear_pointwise(x, w, bias, "none", [], "")

    @staticmethod
    def backward(context, dy):
        x, w = context.saved_tensors
        dx = onednn_linear(dy, w.T) if context.needs_input_grad[0] else None
        return dx, onednn_linear(dy.T, x.T), dy.sum(0)


def mlp_step(params, x, labels, **initial):
    def start(linear):
        weights = [torch.nn.Parameter(w.clone()) for w in initial.values()]
        biases = [torch.nn.Parameter(w.new_zeros(len(w))) for w in weights]
        optimizer = torch.optim.AdamW(weights + biases, params["lr"], weight_decay=0, fused=True)
        targets = labels.long()

        @torch.enable_grad()
        def run():
            y = linear(x, weights[0], biases[0])
            for w, bias in zip(weights[1:], biases[1:]):
                y = linear(y.relu_(), w, bias)
            optimizer.zero_grad()
            functional.cross_entropy(y, targets).backward()
            optimizer.step()

        run()
        moments = {f"m{i + 1}": optimizer.state[w]["exp_avg"] for i, w in enumerate(weights)}
        state = sum(stored_bytes(part) for each in optimizer.state.values() for part in each.values())
        return run, moments, {"stateBytes": state}

    return {"mm": lambda: start(functional.linear), "oneDNN": lambda: start(OneDnnLinear.apply)}


def spmm(params, x, sources, targets):
    """The GCN matrix of the graph, with reverse edges and self-loops, in CSR form."""
    nodes = len(x)
    a, b, loops = sources.long(), targets.long(), torch.arange(nodes)
    entries = torch.cat([a * nodes + b, b * nodes + a, loops * (nodes + 1)]).unique()
    rows, columns = entries // nodes, entries % nodes
    degrees = rows.bincount()
    starts = functional.pad(degrees.cumsum(0), (1, 0))
    values = (degrees[rows] * degrees[columns]).float().rsqrt()
    matrix = torch.sparse_csr_tensor(starts.int(), columns.int(), values, (nodes, nodes))
    y = torch.empty_like(x)
    return {
        "CSR addmm": stateless(lambda: {"y": torch.addmm(y, matrix, x, beta=0, out=y)}),
        "CSR reduce": stateless(lambda: {"y": torch.sparse.mm(matrix, x, "sum")}),
    }


def stored_bytes(value):
    if hasattr(value, "__tensor_flatten__"):
        return sum(stored_bytes(getattr(value, part)) for part in value.__tensor_flatten__()[0])
    return value.nbytes if torch.is_tensor(value) else 0


def optimizer_of(library, workload):
    """The route's name, the optimizer's class, and its own options."""
    if library == "torch":
        return "fused", torch.optim.AdamW, {"fused": True}
    if library == "bitsandbytes":
        from bitsandbytes.optim import AdamW8bit

        return "AdamW8bit", AdamW8bit, {}
    from torchao import optim

    name = "AdamW8bit" if workload == "optimizer/adamw-8bit" else "AdamW4bit"
    return name, getattr(optim, name), {}


def optimizer_steps(library, workload, settings, params, grads):
    """`params` is a stack of tensors, and `grads` has such a stack for each step."""
    name, make, options = optimizer_of(library, workload)

    def start():
        weights = [torch.nn.Parameter(part.clone()) for part in params]
        optimizer = make(
            weights,
            lr=settings["lr"],
            betas=(float(settings["beta1"]), float(settings["beta2"])),
            eps=settings["eps"],
            weight_decay=settings["weightDecay"],
            **options,
        )
        for step in grads:
            for part, gradient in zip(weights, step):
                part.grad = gradient.clone()
            optimizer.step()
        state = sum(stored_bytes(part) for each in optimizer.state.values() for part in each.values())
        output = "params" if "tensors" in settings else "param"
        return optimizer.step, {output: torch.stack(weights)}, {"stateBytes": state}

    return {name: start}


PRODUCTS = {
    "gemm/f32": gemm,
    "gemm/int8": gemm_int8,
    "fqt/f32": linear_step,
    "attention/f32": attention,
    "graph/spmm": spmm,
    "train/mlp": mlp_step,
}


def routes_of(library, workload, params, tensors):
    if "param" in tensors:
        tensors = {"params": tensors["param"][None], "grads": tensors["grad"][:, None]}
    if workload not in PRODUCTS:
        return optimizer_steps(library, workload, params, **tensors)
    if library == "torch-bf16":
        tensors = {name: tensor.bfloat16() for name, tensor in tensors.items()}
    return PRODUCTS[workload](params, **tensors)

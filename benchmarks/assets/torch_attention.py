"""Attention in PyTorch: each fused kernel of SDPA by itself and, on the CPU, a loop over blocks."""

import torch
from torch.nn import functional
from torch_products import linears_of
from torch_targets import Run, stateless

# The scores of one block, for each thread. They stay in its second-level cache.
BLOCK_BYTES = 2**20


def causal_mask(queries, keys, device):
    """The last query sees every key. `is_causal` is the same only for equal lengths."""
    return torch.ones(queries, keys, dtype=torch.bool, device=device).tril(keys - queries)


def sdpa_routes(target, causal, q, k, v, step):
    """`step(sdpa, k, v)` gives the outputs. Its k and v may have a copy for each query head."""
    from torch.nn.attention import SDPBackend, sdpa_kernel

    queries, keys, group = q.size(2), k.size(2), q.size(1) // k.size(1)
    options = {"enable_gqa": True} if group > 1 else {}
    if causal and queries == keys:
        options["is_causal"] = True
    elif causal:
        options["attn_mask"] = causal_mask(queries, keys, q.device)

    def takes(backend, k, v):
        try:
            with sdpa_kernel(backend):
                return torch._fused_sdp_choice(q, k, v, **options) == int(backend)
        except RuntimeError:
            return False

    def sdpa(k, v):
        return functional.scaled_dot_product_attention(q, k, v, **options)

    def route(backend, k, v):
        return stateless(lambda: step(sdpa, k, v), scope=lambda: sdpa_kernel(backend))

    kernels = {"flash": SDPBackend.FLASH_ATTENTION}
    if target.on_cuda:
        kernels |= {
            "cuDNN": SDPBackend.CUDNN_ATTENTION,
            "efficient": SDPBackend.EFFICIENT_ATTENTION,
        }
    routes = {}
    for name, backend in kernels.items():
        operands = (k, v)
        if group > 1 and not takes(backend, k, v):
            # A kernel that cannot share heads is given a copy for each, at no cost to its time.
            operands = [x.repeat_interleave(group, 1) for x in operands]
        if takes(backend, *operands):
            routes[f"SDPA {name}"] = route(backend, *operands)
    return routes or {"SDPA math, unfused": route(SDPBackend.MATH, k, v)}


def blocked_loop(linear, causal, q, k, v):
    """Two linear layers and a softmax for each block of queries. In bf16 it can beat SDPA."""
    keys, dim, value_dim = k.size(2), k.size(3), v.size(3)
    # With no mask, the heads that share their keys are one longer run of queries.
    q = q.reshape(-1, q.size(2), dim) if causal else q.reshape(k.size(0) * k.size(1), -1, dim)
    k, v = k.flatten(0, 1), v.flatten(0, 1).mT.contiguous()
    queries, group = q.size(1), len(q) // len(k)
    size = min(queries, max(64, BLOCK_BYTES * torch.get_num_threads() // (keys * q.itemsize)))
    hidden = q.new_full((size, size), -torch.inf).triu(1) if causal else None
    out = q.new_empty(len(q), queries, value_dim)

    def step():
        for head, scaled in enumerate(q * dim**-0.5):
            head_keys, head_values = k[head // group], v[head // group]
            for start in range(0, queries, size):
                end = min(start + size, queries)
                seen = keys - queries + end if causal else keys
                scores = linear(scaled[start:end], head_keys[:seen])
                if causal:
                    scores[:, start - end :] += hidden[: end - start, : end - start]
                out[head, start:end] = linear(scores.softmax(-1), head_values[:, :seen])
        return {"out": out}

    return Run(step, step)


def needs_mask(params):
    """A lone query sees every key, and the flash kernels take no mask."""
    return params["causal"] and params["seq"] > 1


def attention_step(target, params, q, k, v, dout):
    """SDPA, and its backward pass through autograd."""
    q, k, v = (x.detach().requires_grad_() for x in (q, k, v))

    def step(sdpa, keys, values):
        with torch.enable_grad():
            leaves = [x.detach().requires_grad_() for x in (keys, values)]
            out = sdpa(*leaves)
            dq, dk, dv = torch.autograd.grad(out, [q, *leaves], dout)
        if dk.shape != k.shape:
            dk, dv = (x.unflatten(1, (k.size(1), -1)).sum(2) for x in (dk, dv))
        return {"out": out.detach(), "dq": dq, "dk": dk, "dv": dv}

    # The choice of a kernel depends on whether gradients are wanted.
    with torch.enable_grad():
        return sdpa_routes(target, needs_mask(params), q, k, v, step)


def attention(target, params, q, k, v):
    causal = needs_mask(params)
    routes = sdpa_routes(target, causal, q, k, v, lambda sdpa, k, v: {"out": sdpa(k, v)})
    if target.on_cuda:
        return routes
    # The loop is a fallback only where no fused kernel competes with it.
    mark = ", unfused" if any(name.endswith(", unfused") for name in routes) else ""
    for name, linear in linears_of(target).items():
        routes[f"blocked {name}{mark}"] = lambda f=linear: blocked_loop(f, causal, q, k, v)
    return routes

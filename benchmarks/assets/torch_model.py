"""The model workloads in PyTorch: a Llama with the weights of workloads/model/presets.ts."""

import contextlib
import functools
from types import SimpleNamespace

import torch
from torch.nn import functional
from torch.utils.checkpoint import checkpoint
from torch_targets import Run
from torch_training import state_bytes


def random_bits(key0, key1, index):
    """core's generator, for a number or an int64 tensor that holds 32 bits."""
    word = 0xFFFFFFFF
    x = (index * 0x9E3779B9 + key0) & word
    x = ((x ^ (x >> 16)) * 0x21F0AAAD & word) ^ key1
    x = (x ^ (x >> 15)) * 0x735A2D97 & word
    return x ^ (x >> 15)


def matrix(name, shape, width, device):
    """Uniform over `width`, in bf16."""
    stream = functools.reduce(lambda total, letter: (31 * total + ord(letter)) % 2**32, name, 0)
    key0, key1 = 0x243F6A88, 0x85A308D3
    # The seed, the stream and the step have two words each.
    for word in [0, 0, stream, 0, 0, 0]:
        key0 = random_bits(key0, key1, word)
        key1 = random_bits(key1, key0, word)
    values = torch.empty(shape, dtype=torch.bfloat16, device=device)
    # On a CPU, parts that stay in the cache are several times quicker.
    part = 2**16 if device == "cpu" else 2**24
    for index, own in enumerate(values.view(-1).split(part)):
        bits = random_bits(key0, key1, index * part + torch.arange(len(own), device=device))
        own.copy_(((bits >> 8).float() / 2**24 - 0.5) * width)
    return values


def block_shapes(sizes, lora):
    width, inner, kv_width = (
        sizes.width,
        sizes.inner,
        sizes.width // sizes.heads * sizes.kvHeads,
    )
    projections = {
        "self_attn.q_proj": (width, width),
        "self_attn.k_proj": (kv_width, width),
        "self_attn.v_proj": (kv_width, width),
        "self_attn.o_proj": (width, width),
        "mlp.gate_proj": (inner, width),
        "mlp.up_proj": (inner, width),
        "mlp.down_proj": (width, inner),
    }
    shapes = {
        "input_layernorm.weight": (width,),
        "post_attention_layernorm.weight": (width,),
    }
    for name, (outputs, inputs) in projections.items():
        shapes[f"{name}.weight"] = (outputs, inputs)
        if lora:
            shapes[f"{name}.lora.down"] = (sizes.loraRank, inputs)
            shapes[f"{name}.lora.up"] = (outputs, sizes.loraRank)
    return shapes


def norm(x, weight, eps):
    return functional.rms_norm(x, weight.shape, weight, eps)


def block(x, weights, rotation, heads, eps, cache=None):
    """`cache` is the keys and values so far, whose last rows are written here."""

    def project(x, name):
        y = functional.linear(x, weights[f"{name}_proj.weight"])
        if f"{name}_proj.lora.up" not in weights:
            return y
        down, up = (weights[f"{name}_proj.lora.{part}"] for part in ["down", "up"])
        return y + functional.linear(2 * functional.linear(x, down), up)

    def rotate(x):
        first, second = x.chunk(2, -1)
        return x * rotation[0] + torch.cat([-second, first], -1) * rotation[1]

    batch, tokens, width = x.shape
    y = norm(x, weights["input_layernorm.weight"], eps)
    q, k, v = (
        project(y, f"self_attn.{name}").view(batch, tokens, -1, width // heads).transpose(1, 2)
        for name in "qkv"
    )
    q, k = rotate(q), rotate(k)
    if cache:
        cache[0][:, :, -tokens:], cache[1][:, :, -tokens:] = k, v
        k, v = cache
    y = functional.scaled_dot_product_attention(q, k, v, is_causal=tokens > 1, enable_gqa=True)
    x = x + project(y.transpose(1, 2).reshape(x.shape), "self_attn.o")
    y = norm(x, weights["post_attention_layernorm.weight"], eps)
    return x + project(functional.silu(project(y, "mlp.gate")) * project(y, "mlp.up"), "mlp.down")


def head_loss(x, weight, labels):
    logits = functional.linear(x, weight).float()
    return functional.cross_entropy(logits.flatten(0, 1), labels.flatten())


class Llama:
    """Blocks are compiled one at a time, which takes a small part of the time of a whole model."""

    def __init__(self, sizes, device, dtype, activation_dtype, compiled, lora=False):
        def weights_of(shapes, prefix=""):
            return {
                name: (
                    matrix(prefix + name, shape, sizes.range, device)
                    if shape[1:]
                    else torch.ones(shape)
                ).to(device, dtype)
                for name, shape in shapes.items()
            }

        self.sizes = sizes
        tables = ["embed_tokens.weight"] + ([] if sizes.tied else ["lm_head.weight"])
        shapes = dict.fromkeys(tables, (sizes.vocabulary, sizes.width))
        self.weights = weights_of({**shapes, "norm.weight": (sizes.width,)})
        self.head = self.weights[tables[-1]]
        self.layers = []
        for index in range(sizes.layers):
            prefix = f"layers.{index}."
            self.layers.append(weights_of(block_shapes(sizes, lora), prefix))
            self.weights.update({prefix + name: each for name, each in self.layers[-1].items()})
        dim = sizes.width // sizes.heads
        rates = sizes.theta ** -(torch.arange(0, dim, 2, dtype=torch.float64) / dim)
        angles = torch.outer(torch.arange(sizes.context), rates).repeat(1, 2)
        self.rotation = torch.stack([angles.cos(), angles.sin()]).to(device, activation_dtype)
        self.block, self.head_loss = (
            torch.compile(each, dynamic=False) if compiled else each for each in [block, head_loss]
        )

    def hidden(self, ids, start=0, caches=None, recompute=False):
        sizes, end = self.sizes, start + ids.shape[1]
        x = functional.embedding(ids, self.weights["embed_tokens.weight"])
        run = functools.partial(checkpoint, self.block, use_reentrant=False)
        rotation = self.rotation[:, start:end]
        for index, weights in enumerate(self.layers):
            cache = caches and [part[:, :, :end] for part in caches[index]]
            x = (run if recompute else self.block)(
                x, weights, rotation, sizes.heads, sizes.eps, cache
            )
        return norm(x, self.weights["norm.weight"], sizes.eps)

    def weight_bytes(self):
        return sum(each.nbytes for each in self.weights.values())


def sample(tensor, length):
    stride = (tensor.numel() // length - 1) | 1
    return tensor.flatten()[::stride][:length].float()


def peak_bytes(target, step, held):
    """What is `held` between steps, and the most that the allocator gives out during one."""
    step()
    cpu = [torch.profiler.ProfilerActivity.CPU]
    with torch.profiler.profile(activities=cpu, profile_memory=True) as profile:
        step()
    live = most = 0
    for event in sorted(profile.profiler.kineto_results.events(), key=lambda e: e.start_ns()):
        if event.name() == "[memory]" and event.device_type().name.lower() == target.device:
            live += event.nbytes()
            most = max(most, live)
    return held() + most


def replayed(step):
    """`step` as a CUDA graph, which its first call records."""

    @functools.cache
    def record():
        stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
        torch.cuda.synchronize()
        with torch.cuda.stream(stream):
            step()
        with torch.cuda.graph(graph, stream=stream):
            step()
        return graph

    return lambda: record().replay()


def train_step(target, sizes, tensors, dtype, mixed, compiled, graphed):
    ids, labels, checked = tensors
    lora = sizes.weights != "f32"
    model = Llama(sizes, target.device, dtype, torch.bfloat16 if mixed else dtype, compiled, lora)
    learned = [
        w.requires_grad_() for name, w in model.weights.items() if not lora or "lora" in name
    ]
    optimizer = torch.optim.AdamW(
        learned,
        sizes.lr,
        weight_decay=sizes.weightDecay,
        fused=True,
        capturable=graphed,
    )

    def backward(labels):
        with torch.autocast(target.device, torch.bfloat16) if mixed else contextlib.nullcontext():
            x = model.hidden(ids, recompute=sizes.recompute)
            loss = model.head_loss(x, model.head, labels)
        loss.backward()

    def step():
        backward(labels)
        optimizer.step()
        optimizer.zero_grad()

    def outputs():
        backward(checked)
        parts = [sample(model.weights[name].grad, sizes.sampleLength) for name in sizes.sampled]
        optimizer.zero_grad()
        return {"gradient": torch.cat(parts)}

    def held():
        return model.weight_bytes() + state_bytes(optimizer)

    timed = replayed(step) if graphed else step
    return Run(timed, outputs, held, torch.enable_grad, lambda: peak_bytes(target, step, held))


def generate(target, sizes, ids, timed, dtype, compiled, graphed):
    model = Llama(sizes, target.device, dtype, dtype, compiled)
    shape = (sizes.batch, sizes.kvHeads, sizes.context, sizes.width // sizes.heads)
    caches = [[model.head.new_zeros(shape) for _ in "kv"] for _ in model.layers]
    start = sizes.context - timed
    if start > 0:
        with torch.compiler.set_stance("force_eager"):
            model.hidden(ids[:, :start], 0, caches)

    def step():
        return functional.linear(model.hidden(ids[:, start:], start, caches)[:, -1], model.head)

    def outputs():
        return {"logits": sample(step()[-1], sizes.sampleLength)}

    def held():
        return model.weight_bytes() + sum(part.nbytes for pair in caches for part in pair)

    return Run(
        replayed(step) if graphed else step,
        outputs,
        held,
        peak_bytes=lambda: peak_bytes(target, step, held),
    )


def model_routes(target, workload, params, ids, labels, checked):
    """In bf16, training is tried with f32 weights under autocast, and with everything in bf16."""
    # Each case compiles anew, and PyTorch stops compiling a function after a few.
    torch._dynamo.config.recompile_limit = torch._dynamo.config.accumulated_recompile_limit
    sizes = SimpleNamespace(**params)
    tensors = [each.long() for each in [ids, labels, checked]]
    halved = target.precision == "bf16"
    modes = {"all bf16": (torch.bfloat16, False)} if halved else {"f32": (torch.float32, False)}
    if halved and workload == "model/train-step":
        modes["autocast"] = (torch.float32, True)

    def start(dtype, mixed, compiled, graphed):
        if workload == "model/train-step":
            return train_step(target, sizes, tensors, dtype, mixed, compiled, graphed)
        timed = 1 if workload == "model/decode" else sizes.context
        return generate(target, sizes, tensors[0], timed, dtype, compiled, graphed)

    ways = {"": (False, False), ", compiled": (True, False)}
    if target.device == "cuda":
        ways[", compiled, CUDA graph"] = (True, True)
    return {
        name + suffix: functools.partial(start, *mode, *way)
        for name, mode in modes.items()
        for suffix, way in ways.items()
    }

"""Optimizer steps and whole training steps in PyTorch, torchao and bitsandbytes."""

import contextlib

import torch
from torch.nn import functional
from torch_products import has_onednn, onednn_linear
from torch_targets import Run


def stored_bytes(value):
    if hasattr(value, "__tensor_flatten__"):
        return sum(stored_bytes(getattr(value, part)) for part in value.__tensor_flatten__()[0])
    return value.nbytes if torch.is_tensor(value) else 0


def state_bytes(optimizer):
    return sum(stored_bytes(part) for each in optimizer.state.values() for part in each.values())


class OneDnnLinear(torch.autograd.Function):
    @staticmethod
    def forward(context, x, w, bias):
        context.save_for_backward(x, w)
        return onednn_linear(x, w, bias)

    @staticmethod
    def backward(context, dy):
        x, w = context.saved_tensors
        dx = onednn_linear(dy, w.T) if context.needs_input_grad[0] else None
        return dx, onednn_linear(dy.T, x.T), dy.sum(0)


def mlp_step(target, params, x, labels, **initial):
    """In bf16 it runs under autocast: weights, gradients and moments stay in f32."""
    mixed = target.precision == "bf16"
    x = x.bfloat16() if mixed else x
    targets = labels.long()

    def start(linear):
        weights = [torch.nn.Parameter(w.clone()) for w in initial.values()]
        biases = [torch.nn.Parameter(w.new_zeros(len(w))) for w in weights]
        optimizer = torch.optim.AdamW(weights + biases, params["lr"], weight_decay=0, fused=True)

        def step():
            optimizer.zero_grad()
            # Leaving autocast drops its bf16 copies of the weights, which a step makes stale.
            with (
                torch.autocast(target.device, torch.bfloat16) if mixed else contextlib.nullcontext()
            ):
                y = linear(x, weights[0], biases[0])
                for w, bias in zip(weights[1:], biases[1:]):
                    y = linear(y.relu_(), w, bias)
                loss = functional.cross_entropy(y, targets)
            loss.backward()
            optimizer.step()

        def outputs():
            step()
            return {f"m{i + 1}": optimizer.state[w]["exp_avg"] for i, w in enumerate(weights)}

        return Run(step, outputs, lambda: state_bytes(optimizer), torch.enable_grad)

    routes = {"autocast" if mixed else "mm": lambda: start(functional.linear)}
    if has_onednn(target) and not mixed:
        routes["oneDNN"] = lambda: start(OneDnnLinear.apply)
    return routes


def optimizer_of(target, workload):
    """The route's name, the optimizer's class, and its own options."""
    if target.library == "torch":
        return "fused", torch.optim.AdamW, {"fused": True}
    if target.library == "bitsandbytes":
        from bitsandbytes.optim import AdamW8bit

        # Off a GPU its step is a series of PyTorch operations.
        return "AdamW8bit" + ("" if target.device == "cuda" else ", unfused"), AdamW8bit, {}
    from torchao import optim

    name = "AdamW8bit" if workload.endswith("adamw-8bit") else "AdamW4bit"
    return name, getattr(optim, name), {}


def aligned(part):
    """Fused kernels take a slower path for a slice that starts off a boundary."""
    return part if part.data_ptr() % 64 == 0 else part.clone()


def optimizer_steps(target, workload, settings, params, grads):
    """`params` is a stack of tensors, which is stepped in place. `grads` has one for each step."""
    name, make, options = optimizer_of(target, workload)

    def start():
        weights = [torch.nn.Parameter(aligned(part)) for part in params]
        optimizer = make(
            weights,
            lr=settings["lr"],
            betas=(float(settings["beta1"]), float(settings["beta2"])),
            eps=settings["eps"],
            weight_decay=settings["weightDecay"],
            **options,
        )

        def outputs():
            for step in grads:
                for part, gradient in zip(weights, step):
                    part.grad = aligned(gradient)
                optimizer.step()
            if target.library != "torch" and state_bytes(optimizer) >= 2 * params.nbytes:
                raise NotImplementedError("it keeps the state of tensors of this size in f32")
            return (
                {"params": torch.stack(weights)} if "tensors" in settings else {"param": weights[0]}
            )

        return Run(optimizer.step, outputs, lambda: state_bytes(optimizer))

    return {name: start}

"""Each workload in PyTorch, as routes by name. Calling a route gives a `Run`."""

from torch_attention import attention, attention_step
from torch_model import model_routes
from torch_products import gemm, gemm_int8, linear_step, spmm
from torch_training import mlp_step, optimizer_steps

PRODUCTS = {
    "gemm/f32": gemm,
    "gemm/bf16": gemm,
    "gemm/int8": gemm_int8,
    "fqt/f32": linear_step,
    "fqt/bf16": linear_step,
    "attention/f32": attention,
    "attention/train-f32": attention_step,
    "graph/spmm": spmm,
}


def routes_of(target, workload, params, tensors):
    if workload.startswith("model/"):
        return model_routes(target, workload, params, **tensors)
    if workload == "train/mlp":
        return mlp_step(target, params, **tensors)
    if workload in PRODUCTS:
        if target.precision == "bf16":
            tensors = {name: tensor.bfloat16() for name, tensor in tensors.items()}
        return PRODUCTS[workload](target, params, **tensors)
    if "param" in tensors:
        tensors = {"params": tensors["param"][None], "grads": tensors["grad"][:, None]}
    return optimizer_steps(target, workload, params, **tensors)

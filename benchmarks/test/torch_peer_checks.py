"""Prints what peer-routes.slow.test.ts can see only from inside the peer's process."""

import gc
import json

import torch
from torch_peer import Peer
from torch_targets import CudaStandIn


def live_tensors():
    gc.collect()
    return sum(issubclass(type(item), torch.Tensor) for item in gc.get_objects())


def absent(stand_in, real):
    return [name for name in vars(stand_in) if name[:2] != "__" and not hasattr(real, name)]


def prepare_optimizer(peer):
    settings = {"lr": 1e-3, "beta1": 0.9, "beta2": 0.99, "eps": 1e-8, "weightDecay": 0}
    peer.load("optimizer/adamw-f32", settings, param=torch.ones(4, 4), grad=torch.ones(2, 4, 4))
    key = peer.prepare("fused")["key"]
    peer.outputs(key)
    peer.settle()
    peer.time(key, 2)
    return key


peer = Peer()
peer.open("torch", "f32", "cuda", threads=1, stand_in=True)
# The first optimizer imports modules that keep a few tensors of their own.
peer.drop(prepare_optimizer(peer))
before = live_tensors()
key = prepare_optimizer(peer)
held = live_tensors() - before
peer.drop(key)
left = live_tensors() - before
missing = absent(CudaStandIn, torch.cuda) + absent(CudaStandIn.Event, torch.cuda.Event)
print(json.dumps({"tensorsHeld": held, "tensorsLeft": left, "notInTorchCuda": missing}))

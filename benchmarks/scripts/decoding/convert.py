"""Writes a Llama's 8-bit files for llama.cpp and for transformers.js: convert.py MODEL OUT.

It needs torch, transformers, gguf, onnx, onnx_ir, onnxruntime and onnxruntime-genai.
"""

import json
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import gguf
import onnx
import torch
import transformers
from onnxruntime.quantization import QuantType, quantize_dynamic
from onnxruntime.tools.onnx_model_utils import make_dim_param_fixed


def in_pairs(weight, heads):
    """llama.cpp rotates neighbouring channels, where transformers rotates a head's two halves."""
    return weight.reshape(heads, 2, -1, weight.shape[1]).swapaxes(1, 2).reshape(weight.shape)


def write_gguf(model, tokenizer, path):
    config = model.config
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_rope_freq_base(config.rope_parameters["rope_theta"])
    vocabulary = json.loads(tokenizer.backend_tokenizer.to_str())["model"]
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list(sorted(vocabulary["vocab"], key=vocabulary["vocab"].get))
    writer.add_token_merges([" ".join(pair) for pair in vocabulary["merges"]])
    writer.add_bos_token_id(config.bos_token_id)
    writer.add_eos_token_id(config.eos_token_id)

    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config.num_hidden_layers)
    rotated = {
        "q_proj": config.num_attention_heads,
        "k_proj": config.num_key_value_heads,
    }
    for name, parameter in model.named_parameters():
        weight, layer = parameter.detach().numpy(), name.split(".")[-2]
        if layer in rotated:
            weight = in_pairs(weight, rotated[layer])
        kind = gguf.GGMLQuantizationType["Q8_0" if weight.ndim == 2 else "F32"]
        own = names.get_name(name, try_suffixes=[".weight"])
        writer.add_tensor(own, gguf.quantize(weight, kind), raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def write_onnx(source, head_size, out):
    """With fused attention, and weights as transformers.js has them for its `q8`."""
    with tempfile.TemporaryDirectory() as folder:
        sys.argv[1:] = [
            "-i",
            source,
            "-o",
            folder,
            "-c",
            folder,
            "-p",
            "fp32",
            "-e",
            "cpu",
        ]
        runpy.run_module("onnxruntime_genai.models.builder", run_name="__main__")
        graph = onnx.load(Path(folder, "model.onnx"))
        # transformers.js shapes the empty cache by the inputs.
        make_dim_param_fixed(graph.graph, "kv_cache_dim", head_size)
        quantize_dynamic(
            graph,
            out / "onnx" / "model_quantized.onnx",
            per_channel=True,
            weight_type=QuantType.QInt8,
            op_types_to_quantize=["MatMul"],
            extra_options={"DefaultTensorType": 1},
        )
    for name in ["config.json", "generation_config.json"]:
        shutil.copy(Path(source, name), out)


source, out = sys.argv[1], Path(sys.argv[2])
(out / "onnx").mkdir(parents=True, exist_ok=True)
model = transformers.AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32)
write_gguf(model, transformers.AutoTokenizer.from_pretrained(source), out / "q8_0.gguf")
write_onnx(source, model.config.head_dim, out)

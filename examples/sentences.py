"""Sentence embeddings by all-MiniLM-L6-v2, which is downloaded once.

Install what it needs with `pip install ".[embeddings]"`.
"""

import hashlib
from pathlib import Path

import numpy as np

# The ONNX export of sentence-transformers/all-MiniLM-L6-v2, which needs no PyTorch.
MODEL = "Xenova/all-MiniLM-L6-v2"
CACHE = Path.home() / ".cache" / "optlik_jax"


def embed(texts, model=MODEL):
    """Each text's mean token vector at unit length. `model` is a name on the hub, or a folder."""
    texts = list(texts)
    cached = CACHE / f"{hashlib.sha256(repr((model, texts)).encode()).hexdigest()[:16]}.npy"
    if not cached.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        np.save(cached, _encode(texts, model))
    return np.load(cached)


def _encode(texts, model):
    import onnxruntime
    from huggingface_hub import snapshot_download
    from tokenizers import Padding, Tokenizer

    files = ["tokenizer.json", "onnx/model.onnx"]
    folder = Path(model if Path(model).is_dir() else snapshot_download(model, allow_patterns=files))
    tokenizer = Tokenizer.from_file(str(folder / files[0])).compile()
    session = onnxruntime.InferenceSession(folder / files[1])
    by_length, sums = np.argsort([len(text) for text in texts]), []
    for batch in np.array_split(by_length, -(-len(texts) // 64)):
        tokens = tokenizer.encode_batch([texts[i] for i in batch], padding=Padding())
        ids, mask = np.array([t.ids for t in tokens]), np.array([t.attention_mask for t in tokens])
        inputs = {"input_ids": ids, "attention_mask": mask, "token_type_ids": np.zeros_like(ids)}
        sums.append((session.run(None, inputs)[0] * mask[..., None]).sum(1, dtype=np.float32))
    vectors = np.concatenate(sums)[np.argsort(by_length)]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

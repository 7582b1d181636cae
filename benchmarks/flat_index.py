"""FAISS on its fastest BLAS kernel. Its own OpenBLAS takes a slow one on CPUs newer than itself."""

import importlib
import os
from pathlib import Path

INFO = Path("/proc/cpuinfo")
FLAGS = INFO.read_text().split() if INFO.exists() else []
if "avx2" in FLAGS:
    os.environ["OPENBLAS_CORETYPE"] = "SkylakeX" if "avx512bw" in FLAGS else "Haswell"
    os.environ.pop("OPENBLAS_L2_SIZE", None)
faiss = importlib.import_module("faiss")


def nearest_ten(x, queries):
    """A function that runs the search that a user would otherwise run."""
    index = faiss.IndexFlatIP(x.shape[1])
    index.add(x)
    return lambda: index.search(queries, 10)

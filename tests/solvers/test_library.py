import os
import subprocess
import sys

import jax
import numpy as np

import optlik_jax as ol

WITHOUT_KERNEL = """
import optlik_jax as ol
ol.show_config()
print("value", ol.load("native.npz").predict_proba(1.75))
ol.Wasserstein(0.1, solver="native")
"""


def test_the_default_solver_on_a_cpu_is_the_kernel(capsys):
    arguments = ol.Wasserstein(0.1), np.zeros((4, 2)), np.zeros((1, 2))
    lowered = jax.jit(ol.likelihood).trace(*arguments).lower(lowering_platforms=("cpu",))
    assert "optlik_jax_kernel" in lowered.as_text()
    ol.show_config()
    printed = capsys.readouterr().out
    assert ol.__version__ in printed
    assert printed.split("CPU kernel: ")[1].strip() in ("avx512", "avx2", "neon", "baseline")


def test_without_the_kernel_a_model_opens_and_native_says_what_is_needed(tmp_path):
    samples = ol.Samples([0.0, 1.0, 4.0, 5.0], [0, 0, 1, 1])
    ol.save(tmp_path / "native.npz", ol.Classifier(ol.Wasserstein(0.1, solver="native"), samples))
    options = {"env": os.environ | {"OPTLIK_JAX_KERNEL": "none"}, "cwd": tmp_path, "text": True}
    result = subprocess.run([sys.executable, "-c", WITHOUT_KERNEL], capture_output=True, **options)
    assert "CPU kernel: none" in result.stdout
    assert "value [0.75" in result.stdout or "value [0.7499" in result.stdout
    assert "C++ compiler" in result.stderr

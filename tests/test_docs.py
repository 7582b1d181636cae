import contextlib
import doctest
import re
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import optlik_jax as ol
from optlik_jax import plot
from optlik_jax.sklearn import OptimisticClassifier

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
DOCUMENTED = [getattr(ol, name) for name in ol.__all__] + [OptimisticClassifier]
DOCUMENTED += [getattr(plot, name) for name in plot.__all__]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def numbers_in(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", text)]


def run_examples(page):
    """Runs a page's code. The numbers in a comment are what its line prints, or else a shape."""
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        printed = {}

        def record(*values, printed=printed):
            printed[sys._getframe(1).f_lineno] = " ".join(map(str, values))

        namespace["print"] = record
        exec(block, namespace)
        for position, line in enumerate(block.splitlines(), 1):
            code, _, comment = line.partition("  # ")
            if not numbers_in(comment):
                continue
            if position in printed:
                actual = numbers_in(re.sub(r"dtype=\w+", "", printed[position]))
            else:
                actual = np.shape(namespace[re.search(r"(\w+) = ", code)[1]])
            tolerance = 0.2 if comment.startswith("near") else 1e-3
            assert list(actual) == pytest.approx(numbers_in(comment), tolerance, 1e-6), line


@pytest.mark.parametrize("line", ["print(1 / 4)  # 0.5", "row = [1, 2, 3]  # [2 numbers]"])
def test_a_wrong_comment_is_seen(line):
    with pytest.raises(AssertionError):
        run_examples(f"```python\n{line}\n```")


@pytest.mark.parametrize("name", PAGES)
def test_a_page_runs_and_its_links_lead_somewhere(name):
    text = PAGES[name].read_text()
    # Optax's Adam mixes dtypes, so a loop of one's own cannot run under the strict rule.
    has_own_loop = "optimizer.update" in text
    with jax.numpy_dtype_promotion("standard") if has_own_loop else contextlib.nullcontext():
        run_examples(text)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (PAGES[name].parent / target).exists(), target


@pytest.mark.parametrize("documented", DOCUMENTED, ids=lambda d: d.__name__)
def test_a_public_name_has_an_example_that_runs(documented):
    names = {"ol": ol, "jax": jax, "jnp": jax.numpy, "np": np}
    test = doctest.DocTestParser().get_doctest(documented.__doc__, names, "docstring", "", 0)
    assert test.examples
    with np.printoptions(precision=4):
        assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test).failed == 0

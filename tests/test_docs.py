import doctest
import re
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


@pytest.mark.parametrize("name", PAGES)
def test_a_page_runs_and_its_links_lead_somewhere(name):
    text, namespace = PAGES[name].read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, namespace)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (PAGES[name].parent / target).exists(), target


@pytest.mark.parametrize("documented", DOCUMENTED, ids=lambda d: d.__name__)
def test_a_public_name_has_an_example_that_runs(documented):
    names = {"ol": ol, "jax": jax, "jnp": jax.numpy, "np": np}
    test = doctest.DocTestParser().get_doctest(documented.__doc__, names, "docstring", "", 0)
    assert test.examples
    with np.printoptions(precision=4):
        assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test).failed == 0

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import optlik_jax as ol
from optlik_jax import plot, sklearn

HERE = Path(__file__).parent


def signature(function):
    """The parameters and their defaults, without annotations."""
    parameters = [
        p.replace(annotation=p.empty, default=getattr(p.default, "__name__", p.default))
        if callable(p.default) and p.default is not p.empty
        else p.replace(annotation=p.empty)
        for p in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(parameters))


def documented(name):
    """The methods of a class that the reference shows. Others serve the library itself."""
    page = (HERE.parent / "docs" / "api.rst").read_text()
    found = re.search(rf"autoclass:: [\w.]*\b{name}(?:\(\))?\n +:members: (.*)", page)
    return found[1].split(", ") if found else []


def public_api():
    for module in (ol, plot, sklearn):
        for name in sorted(module.__all__):
            member = getattr(module, name)
            yield f"{module.__name__}.{name}{signature(member)}"
            for key, method in ((key, getattr(member, key)) for key in documented(name)):
                if inspect.isfunction(method):
                    yield f"{module.__name__}.{name}.{key}{signature(method)}"


def test_names_and_signatures_are_pinned():
    assert list(public_api()) == (HERE / "public_api.txt").read_text().splitlines()


def test_the_reference_lists_every_name():
    words = (HERE.parent / "docs" / "api.rst").read_text().split()
    listed = {word.rpartition(".")[2].removesuffix("()") for word in words}
    assert set(ol.__all__ + plot.__all__ + sklearn.__all__) - listed == set()


@pytest.mark.parametrize(("extra", "package"), [("sklearn", "sklearn"), ("plot", "matplotlib")])
def test_a_missing_extra_gives_its_install_command(extra, package):
    program = f"import sys; sys.modules[{package!r}] = None; import optlik_jax.{extra}"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert f'pip install ".[{extra}]"' in result.stderr
    assert f'pip install "{package.replace("sklearn", "scikit-learn")}' in result.stderr

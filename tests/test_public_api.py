import inspect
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


def public_api():
    for module in (ol, plot, sklearn):
        for name in sorted(module.__all__):
            member = getattr(module, name)
            yield f"{module.__name__}.{name}{signature(member)}"
            for key, method in vars(member).items():
                if inspect.isfunction(method) and not key.startswith(("_", "set_")):
                    yield f"{module.__name__}.{name}.{key}{signature(method)}"


def test_names_and_signatures_are_pinned():
    assert list(public_api()) == (HERE / "public_api.txt").read_text().splitlines()


def test_the_api_page_lists_every_name():
    page = (HERE.parent / "docs" / "api.md").read_text()
    assert [n for n in ol.__all__ + plot.__all__ + sklearn.__all__ if f"`{n}(" not in page] == []


@pytest.mark.parametrize(("extra", "package"), [("sklearn", "sklearn"), ("plot", "matplotlib")])
def test_a_missing_extra_gives_its_install_command(extra, package):
    program = f"import sys; sys.modules[{package!r}] = None; import optlik_jax.{extra}"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert f'pip install ".[{extra}]"' in result.stderr

"""Builds the manual: `make docs`."""

import ast
import inspect
import re
import textwrap

import latex2mathml.converter
from docutils import nodes

import optlik_jax

project, release = "optlik_jax", optlik_jax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["**/.ipynb_checkpoints"]

html_theme, html_title = "furo", f"optlik_jax {release}"
html_show_copyright = html_show_sourcelink = False

html_math_renderer = "mathml"  # MathJax would have to be fetched each time that a page is read.

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` runs them.

default_role = "code"
autodoc_typehints = "none"  # `signature_as_written` adds them.
python_maximum_signature_line_length = 88
autodoc_member_order = "bysource"
napoleon_use_ivar = True
strip_signature_backslash = True  # Keeps the last underscore of `classes_`.
napoleon_use_rtype = False


def signature_as_written(app, kind, name, documented, options, signature, returns):
    """Shows the source's annotations. Evaluated, an alias such as `Rows` would fill five lines."""
    function = documented.__init__ if kind == "class" else documented
    if (signature in (None, "()") and kind == "class") or not inspect.isfunction(function):
        return None
    source = textwrap.dedent(inspect.getsource(inspect.unwrap(function)))
    definition = ast.parse(source).body[0]
    definition.args.args = [a for a in definition.args.args if a.arg != "self"]
    returns = None if kind == "class" else ast.unparse(definition.returns)
    return f"({ast.unparse(definition.args)})", returns


def attribute_types_as_code(app, kind, name, documented, options, lines):
    """Drops the modules from an attribute's type, and keeps a shape's star from being markup."""
    for index, line in enumerate(lines):
        if match := re.fullmatch(r"(:vartype \S+:) (.*)", line):
            short = re.sub(r"\b(\w+\.)+(?=\w)|:\w+:\w+:|[`~\\]", "", match[2])
            lines[index] = f"{match[1]} ``{short}``"


def math_as_mathml(translator, node):
    """Writes a formula as MathML, which browsers typeset themselves."""
    is_block = isinstance(node, nodes.math_block)
    latex = node.astext().replace(r"\log ", r"\log\, ")  # MathML adds no space after a name.
    math = latex2mathml.converter.convert(latex, display="block" if is_block else "inline")
    translator.body.append(f"<p>{math}</p>" if is_block else math)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (math_as_mathml, None), (math_as_mathml, None))
    app.connect("autodoc-process-signature", signature_as_written)
    app.connect("autodoc-process-docstring", attribute_types_as_code, priority=600)

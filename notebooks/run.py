"""Runs every notebook beside this file, and fails on the first error."""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--inplace", action="store_true", help="store the new outputs")
inplace = parser.parse_args().inplace

for path in sorted(Path(__file__).parent.glob("*.ipynb")):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True).execute(
        cwd=path.parent
    )
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        if "outputs" in cell:  # Progress bars and warnings name the paths of whoever ran it.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    if inplace:
        nbformat.write(notebook, path)

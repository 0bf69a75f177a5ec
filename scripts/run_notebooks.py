"""Run the notebooks and store their outputs, so that they show their pictures when they are opened."""

from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient

for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
    with TemporaryDirectory() as folder:
        notebook = NotebookClient(nbformat.read(path, 4), record_timing=False).execute(cwd=folder)
    # Progress bars and logs name temporary paths.
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata.pop("widgets", None)
    nbformat.write(notebook, path)

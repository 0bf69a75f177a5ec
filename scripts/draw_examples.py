"""Run the gallery and the notebooks, and store their pictures."""

import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]

for program in re.findall(r"```python\n(.*?)```", (ROOT / "docs/gallery.md").read_text("utf-8"), re.DOTALL):
    subprocess.run([sys.executable, "-c", program], cwd=ROOT / "docs/images", check=True)

for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
    with TemporaryDirectory() as folder:
        notebook = NotebookClient(nbformat.read(path, 4), record_timing=False).execute(cwd=folder)
    # Progress bars and logs name temporary paths.
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata.pop("widgets", None)
    nbformat.write(notebook, path)

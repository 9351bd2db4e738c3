"""Run every notebook, and fail if a cell does. The files are left as they are."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        where = {"metadata": {"path": path.parent}}
        NotebookClient(nbformat.read(path, 4), timeout=600, resources=where).execute()
        print(f"{path.name} ran")

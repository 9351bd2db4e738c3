"""Run the manual's notebooks, each in an empty folder, and fail if a cell does."""

import argparse
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

DOCS = Path(__file__).parent
# A warning's usual form starts with a path of the machine that ran it.
# PyTensor's advice on BLAS is about that machine too.
SETUP = """import warnings
warnings.formatwarning = lambda message, kind, *_: f"{kind.__name__}: {message}\\n"
warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")"""


def run(path: Path, store: bool) -> None:
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(
            notebook,
            timeout=600,
            record_timing=False,
            coalesce_streams=True,
            extra_arguments=[f"--IPKernelApp.code_to_run={SETUP}", "--log-level=ERROR"],
            resources={"metadata": {"path": folder}},
        ).execute()
    if store:
        nbformat.write(notebook, path)
    print(f"{path.name} ran", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="all of them by default")
    parser.add_argument("--store", action="store_true", help="keep the new output in the files")
    options = parser.parse_args()
    os.environ["BAYES_PSEM_PROGRESS"] = "0"
    paths = options.notebooks or sorted([*DOCS.glob("*.ipynb"), *DOCS.glob("gallery/*.ipynb")])
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda path: run(path, options.store), paths))

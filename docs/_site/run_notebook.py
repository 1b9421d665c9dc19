"""Run a notebook in an empty folder, and save its new outputs in place."""

import sys
import tempfile

import nbclient
import nbformat

path = sys.argv[1]
notebook = nbformat.read(path, as_version=4)
with tempfile.TemporaryDirectory() as folder:
    nbclient.NotebookClient(notebook, record_timing=False).execute(cwd=folder)
nbformat.write(notebook, path)

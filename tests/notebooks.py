"""Running a notebook in a real Jupyter kernel."""

import os
import tempfile

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

from tests.support import ROOT

# With None in its place, importing a module fails as if it were not installed.
WITHOUT_WIDGETS = "import sys; sys.modules['ipywidgets'] = None"


def notebook_of(*cells):
    return nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in cells])


def run_notebook(notebook, folder):
    """Run every cell in ``folder``, without ipywidgets, and return each code cell's outputs.

    ``notebook`` is from ``notebook_of`` or ``nbformat.read``. An error in a cell is raised.
    """
    # With no folder of installed kernels, the only one is that of this interpreter.
    manager = AsyncKernelManager(
        kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[])
    )
    arguments = [f"--IPKernelApp.exec_lines={WITHOUT_WIDGETS}"]
    client = NotebookClient(notebook, km=manager, timeout=600, extra_arguments=arguments)
    with tempfile.TemporaryDirectory() as profile:
        client.execute(
            cwd=str(folder),
            env=os.environ | {"PYTHONPATH": str(ROOT), "IPYTHONDIR": profile},
            cleanup_kc=True,
        )
    return [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]

"""Run a notebook's cells in this Python, which needs no Jupyter. With --store, renew its outputs."""

import argparse
import json
import os
import runpy
from pathlib import Path
from tempfile import TemporaryDirectory


def run(path):
    """From a file, since TensorFlow reads the source of a `tf.function`."""
    os.environ["MPLBACKEND"] = "Agg"
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    with TemporaryDirectory() as folder:
        script = Path(folder, f"{path.stem}.py")
        script.write_text("\n\n".join(code), encoding="utf-8")
        runpy.run_path(str(script))


def store(path):
    """Standard error is shown and not stored, since it holds what libraries say of the machine."""
    import nbclient
    import nbformat

    notebook = nbclient.execute(nbformat.read(path, 4), record_timing=False, coalesce_streams=True)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        for output in [one for one in cell.get("outputs", ()) if one.get("name") == "stderr"]:
            print(f"{path}: {output.text}")
            cell.outputs.remove(output)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebook", type=Path)
    parser.add_argument("--store", action="store_true")
    arguments = parser.parse_args()
    (store if arguments.store else run)(arguments.notebook)

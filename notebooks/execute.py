"""Run one notebook for `make figures`: python execute.py {paper,quick} SOURCE TARGET.

TARGET is the executed copy, and is written last. At the paper's settings the outputs also go back
into SOURCE, whose own default stays ``quick = True``.
"""

import os
import sys
import time
from pathlib import Path

import nbformat
import papermill  # type: ignore[import-untyped]
from compendium import ROOT, folder


def tidy(notebook: nbformat.NotebookNode) -> None:
    """Remove what belongs to one run only: injected parameters, timings and widget state."""
    notebook.cells = [
        cell for cell in notebook.cells if "injected-parameters" not in cell.metadata.tags
    ]
    notebook.metadata = {key: notebook.metadata[key] for key in ("kernelspec", "language_info")}
    for cell in notebook.cells:
        cell.metadata = {"tags": cell.metadata.tags} if cell.metadata.tags else {}
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for count, cell in enumerate(code, 1):
        widget = "application/vnd.jupyter.widget-view+json"
        cell.outputs = [output for output in cell.outputs if widget not in output.get("data", ())]
        for item in (cell, *cell.outputs):
            if "execution_count" in item:
                item.execution_count = count


def products(quick: bool) -> dict[Path, int]:
    """Return the figures and tables that exist, each with the time of its last change."""
    paths = [path for kind in ("figures", "data") for path in folder(quick).glob(f"{kind}/*")]
    return {path.relative_to(ROOT): path.stat().st_mtime_ns for path in paths}


def execute(quick: bool, source: Path, target: Path) -> None:
    """Run `source` into `target`, with a rule for make that lists the files that it wrote."""
    target.parent.mkdir(parents=True, exist_ok=True)
    target.unlink(missing_ok=True)
    before, draft = products(quick), target.with_suffix(".running.ipynb").resolve()
    print(f"{source.stem:<24}", end="", flush=True)
    began = time.perf_counter()
    notebook = papermill.execute_notebook(
        source,
        draft,
        {"quick": quick},
        cwd=source.parent,
        progress_bar=False,
        extra_arguments=["--IPKernelApp.log_level=CRITICAL"],
    )
    print(f"{time.perf_counter() - began:4.0f} s")
    tidy(notebook)
    written = " ".join(
        str(path) for path, changed in products(quick).items() if before.get(path) != changed
    )
    target.with_suffix(".d").write_text(f"{target}: {written}\n{written}:\n" if written else "")
    for path in [target] if quick else [source, target]:
        nbformat.write(notebook, draft)
        os.replace(draft, path)


if __name__ == "__main__":
    settings, source, target = sys.argv[1:]
    execute({"quick": True, "paper": False}[settings], Path(source), Path(target))

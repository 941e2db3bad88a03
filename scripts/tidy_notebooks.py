"""Takes what belongs to one machine out of executed notebooks: the paths in warnings, and the timings."""

import re
import sys

import nbformat

for path in sys.argv[1:]:
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        if "outputs" in cell:  # progress leaves an empty one
            cell.outputs = [output for output in cell.outputs if output.get("data") != {}]
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                output.text = re.sub(r"^\S+:\d+: (\w+: .*\n)(  .*\n)?", r"\1", output.text, flags=re.M)
    nbformat.write(notebook, path)

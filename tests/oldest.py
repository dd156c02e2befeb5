"""Prints, as constraints for pip, the lowest version of each package that users get from us."""

import re
import sys
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = [
        each
        for name, each in project["optional-dependencies"].items()
        if name not in ("benchmarks", "test", "dev")
    ]
    for requirement in sorted({*project["dependencies"], *(r for each in extras for r in each)}):
        name, floor = re.match(r"([\w-]+)(?:\[.*\])?>=([\w.]+)", requirement).groups()
        if name not in sys.argv[1:]:
            print(f"{name}=={floor}")
            if name == "lightning":  # the same code, under its other name
                print(f"pytorch-lightning=={floor}")

"""Print the lowest version that pyproject.toml allows of each package that users get, as a pin."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["plot"], *extras["hdf5"]]:
    bound = re.match(r"([\w.-]+)\s*>=\s*([\w.]+)", requirement)
    if bound is None:
        raise SystemExit(f"{requirement} has no lower bound in pyproject.toml. Give it one.")
    print(f"{bound[1]}=={bound[2]}")

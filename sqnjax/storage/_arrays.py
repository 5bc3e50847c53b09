"""Named arrays and a JSON description in one `.npz` file, which holds no pickle."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sqnjax.storage._files import replacing


class Saved(NamedTuple):
    about: dict[str, Any]
    arrays: dict[str, np.ndarray]


def write_arrays(path: Path, saved: Saved) -> None:
    about = saved.about | {"names": list(saved.arrays)}
    with replacing(path) as file:
        np.savez(file, *saved.arrays.values(), about=json.dumps(about))


def read_arrays(path: Path, newest_format: int) -> Saved:
    """Returns a file's contents. If its format is newer, only the description is read."""
    with path.open("rb") as opened, np.load(opened) as file:
        about = json.loads(str(file["about"]))
        names = about["names"] if about["format_version"] <= newest_format else []
        return Saved(about, {name: file[f"arr_{index}"] for index, name in enumerate(names)})

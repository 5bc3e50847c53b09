"""A logistic regression on a memory-mapped file, beside the same array in memory. Linux only.

Memory is the peak of our anonymous pages, which leaves out the system's cache of the file.
"""

import json
import re
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

import numpy as np

import sqnjax
from experiments.harness.measuring import in_new_process, seconds_of, use_float64
from experiments.harness.publishing import publish
from experiments.problems import tables

ROWS, COLUMNS, BLOCK = 10_000_000, 50, 100_000


def write(folder: Path) -> None:
    random, scales = np.random.default_rng(0), np.geomspace(0.01, 100, COLUMNS)
    truth = random.normal(size=COLUMNS) / scales / 5
    x = np.lib.format.open_memmap(folder / "x.npy", "w+", float, (ROWS, COLUMNS))
    y = np.lib.format.open_memmap(folder / "y.npy", "w+", float, (ROWS,))
    for rows in (slice(first, first + BLOCK) for first in range(0, ROWS, BLOCK)):
        x[rows] = (random.normal(size=(BLOCK, COLUMNS)) + random.normal(size=(BLOCK, 1))) * scales
        y[rows] = x[rows] @ truth > random.logistic(size=BLOCK)
    x.flush()
    y.flush()


def measure(folder: Path, rows: int, where: str) -> dict[str, Any]:
    data = [np.load(folder / f"{name}.npy", mmap_mode="r")[:rows] for name in "xy"]
    data = [np.array(each) for each in data] if where == "memory" else data
    kilobytes, done = [], threading.Event()

    def watch_memory() -> None:
        while not done.wait(0.02):
            status = Path("/proc/self/status").read_text()
            kilobytes.append(int(re.findall(r"RssAnon:\s+(\d+)", status)[0]))

    threading.Thread(target=watch_memory).start()
    fits: list[sqnjax.Fit] = []
    seconds = [
        seconds_of(lambda: fits.append(sqnjax.minimize(tables.logit, np.zeros(COLUMNS), data)))
        for _ in range(3)
    ]
    done.set()
    return {
        "Data": f"{rows * COLUMNS * 8 / 1e9:g} GB in {where}".replace("in disk", "on disk"),
        "Status": sqnjax.Status(int(fits[0].status)).name,
        "Loss": f"{fits[0].loss:.14f}",
        "First call, s": f"{seconds[0]:.1f}",
        "Later calls, s": f"{np.mean(seconds[1:]):.1f}",
        "Peak MB": f"{max(kilobytes) * 1024 // 10**6:,}",
    }


if __name__ == "__main__":
    use_float64()
    if sys.argv[1:]:
        print(json.dumps(measure(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3])))
    else:
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder))
            cases = (ROWS // 10, "disk"), (ROWS, "disk"), (ROWS, "memory")
            found = [in_new_process(__spec__.name, folder, *case) for case in cases]
        publish("disk", found)

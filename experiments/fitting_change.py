"""`minimize`'s saved results in `experiments.fitting`, beside those at an earlier git revision."""

import json
import subprocess
import sys

from experiments import common
from experiments.fitting import ROUND_OFF


def main(revision: str) -> None:
    rows = []
    for file in sorted((common.RESULTS / "fitting").glob("*.json")):
        command = ["git", "show", f"{revision}:{file.relative_to(common.ROOT).as_posix()}"]
        earlier = subprocess.check_output(command, cwd=common.ROOT)
        saved = {"Then": json.loads(earlier), "Now": json.loads(file.read_text())}
        best = min(min(t[1]) for each in saved.values() for seeds in each.values() for t in seeds)
        row = {"Task": file.stem}
        for label, results in saved.items():
            gaps = sorted(max(trace[1][-1] - best, ROUND_OFF) for trace in results["minimize"])
            row[f"{label}: median gap"] = f"{gaps[len(gaps) // 2]:.1e}"
            row[f"{label}: range"] = f"{gaps[0]:.1e} to {gaps[-1]:.1e}"
        rows.append(row)
    print(common.markdown(rows))


if __name__ == "__main__":
    main(*sys.argv[1:])

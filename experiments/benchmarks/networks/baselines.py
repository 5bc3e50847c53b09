"""Makes the baselines' trials that ship with the package. About an hour.

It keeps those that still agree, unless it gets `--afresh all`. Name tasks to make only theirs.
"""

import os
import sys
from pathlib import Path

import numpy as np

import sqnjax
from experiments.harness import records
from sqnjax.benchmarking import _stored
from sqnjax.benchmarking._baseline_trials import KEY
from sqnjax.benchmarking._benchmark import TUNED_ON, ranked
from sqnjax.studies._arguments import checked_optimizers
from sqnjax.studies._call import Call, begun
from sqnjax.studies._optimizers import read_optimizers
from sqnjax.studies.running import _index
from sqnjax.studies.running._folder import Folder
from sqnjax.tasks._suite import MEMBERS

STORED = Path(str(_stored.FOLDER))


def make(name: str) -> None:
    if os.environ.get(records.AFRESH) == "all":
        (STORED / f"{name}.json.xz").unlink(missing_ok=True)
    folder = Folder(records.RESULTS / "studies" / "baselines" / name, TUNED_ON._asdict())
    call = Call(TUNED_ON, np.array(KEY, np.uint32), folder, None, None, None)
    baselines = checked_optimizers(read_optimizers(sqnjax.baselines()))
    with begun(progress=False) as shown:
        study, known = ranked(
            call, [], baselines, {name: MEMBERS[name].make()}, shown, are_of_the_suite=True
        )
    searches = Folder(folder.path).index["calls"][-1]["searches"]
    trials = [folder.records[each] for each in sorted(_index.trials_of(searches))]
    known.to_store(name, searches, trials).write(STORED)
    print(name, study.reporting("test"), sep="\n", flush=True)


if __name__ == "__main__":
    for each in sys.argv[1:] or MEMBERS:
        make(each)

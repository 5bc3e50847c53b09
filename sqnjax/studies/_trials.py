"""A trial: one optimizer at one setting, on one task, from one seed, for one length."""

import hashlib
import json
import math
from typing import Any, NamedTuple

import numpy as np

from sqnjax.core._records import Status
from sqnjax.core._statistics import exploded

Record = dict[str, Any]  # This is a finished trial, as a line of a folder holds it.

# Seeds from 0 confirm, so they never meet the tuning seeds however many are added.
FIRST_TUNING_SEED = 1_000_000
RAISED = "raised"  # This is the `numbers` of a setting at which the factory raised an error.
# These curves come with the steps themselves, at no further cost.
TRAINING = "training_loss", "gradient_norm"
COLUMNS = (
    *("task", "optimizer", "setting", "seed", "phase", "length"),
    *("status", "steps", "sfo_calls", "seconds"),
)


class TrialId(NamedTuple):
    version: str  # This is a digest of the task, the key and the two names.
    setting: str  # The setting as JSON.
    numbers: str  # This is a digest of the optimizer that the factory made of the setting.
    length: int
    seed: int
    alone: bool  # Whether the trial had the machine to itself.

    @classmethod
    def of(cls, record: Record) -> "TrialId":
        setting = json.dumps(record["setting"], sort_keys=True)
        return cls._make(setting if name == "setting" else record[name] for name in cls._fields)


class Aim(NamedTuple):
    metric: str
    maximize: bool

    @property
    def sign(self) -> int:
        """The factor that turns the metric into a number that is better when it is lower."""
        return -1 if self.maximize else 1

    def has_failed(self, record: Record) -> bool:
        return record["status"] == Status.DIVERGED.name or record["metrics"][self.metric] is None

    def value(self, record: Record) -> float:
        return self.sign * math.inf if self.has_failed(record) else record["metrics"][self.metric]

    def badness(self, records: list[Record]) -> tuple[int, float, float]:
        """Returns a key that sorts settings from best to worst.

        It counts the runs that failed or exploded, then takes the mean of the others' last values,
        and then breaks a tie in favour of the setting that got there sooner.
        """

        def signed(name: str) -> np.ndarray:
            values = [each[name if name in each else "metrics"][self.metric] for each in records]
            return self.sign * np.array(values, float)

        def mean(values: np.ndarray) -> float:
            kept = values[finite & np.isfinite(values)]
            return float((kept / len(kept)).sum()) if len(kept) else math.inf

        ends = self.sign * np.array([self.value(each) for each in records])
        finite = np.isfinite(ends)
        failures = int((~finite | exploded(ends, signed("first_metrics"))).sum())
        return failures, mean(ends), mean(signed("mean_metrics"))

    def row(self, record: Record, setting: dict[str, Any]) -> dict[str, Any]:
        """Returns the trial as a user sees it."""
        status = Status.DIVERGED if self.has_failed(record) else Status[record["status"]]
        metrics = {name: math.nan if x is None else x for name, x in record["metrics"].items()}
        shown = {name: record[name] for name in COLUMNS} | {"setting": setting, "status": status}
        # A stored trial was not timed here.
        shown |= {"seconds": math.nan} if record["seconds"] is None else {}
        # Release 0.4.0 recorded no device.
        shown |= {"device": record["device"]} if "device" in record else {}
        return shown | metrics | {self.metric: self.value(record)}


def short_digest(content: Any, digits: int = 16) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:digits]


def for_json(values: Any) -> Any:
    """Returns a number or a list of them, with `None` for each that is not finite."""
    floats = np.asarray(values, float)
    return np.where(np.isfinite(floats), floats, np.array(None)).tolist()

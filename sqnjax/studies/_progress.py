"""How far a study is, by the steps of all its runs, and the time left."""

import contextlib
import datetime
import sys
import time
from collections.abc import Callable, Iterator

from sqnjax.studies._tuning import Search

_SECONDS_BETWEEN_LINES = 30.0  # in a log, where no bar can be redrawn


class Progress:
    def __init__(self, searches: list[Search], show: Callable[[float, str], None]) -> None:
        runs = [sum(each.budget.rounds(each.pairing.optimizer.space)) for each in searches]
        self._runs = sum(runs)
        self._steps = sum(count * each.length for count, each in zip(runs, searches, strict=True))
        self._runs_done = self._steps_done = self._steps_skipped = 0
        self._show, self._began = show, time.monotonic()

    @classmethod
    @contextlib.contextmanager
    def shown(cls, wanted: bool, searches: list[Search]) -> Iterator["Progress"]:
        with _display(wanted) as show:
            yield (progress := cls(searches, show))
            show(1.0, f"{progress._runs} runs done")

    def skip(self, lengths: list[int]) -> None:
        """Of runs that were done before, and say nothing of the speed."""
        self._runs_done += len(lengths)
        self._steps_skipped += sum(lengths)

    def finish(self, length: int) -> None:
        self._runs_done, self._steps_done = self._runs_done + 1, self._steps_done + length

    def update(self, steps_under_way: float) -> None:
        done = self._steps_done + steps_under_way
        left = max(self._steps - self._steps_skipped - done, 0)
        text = f"{self._runs_done} of {self._runs} runs"
        if done:
            seconds = round((time.monotonic() - self._began) * left / done)
            text += f", {datetime.timedelta(seconds=seconds)} left"
        self._show(1 - left / self._steps, text)


@contextlib.contextmanager
def _display(wanted: bool) -> Iterator[Callable[[float, str], None]]:
    if not wanted:
        yield lambda *_: None
        return
    from rich import progress
    from rich.console import Console

    console, printed_at = Console(stderr=True), time.monotonic()

    def log(share: float, text: str) -> None:
        nonlocal printed_at
        if time.monotonic() - printed_at >= _SECONDS_BETWEEN_LINES:
            print(f"Study: {share:.0%}, {text}", file=sys.stderr, flush=True)
            printed_at = time.monotonic()

    if not (console.is_terminal or console.is_jupyter):
        yield log
        return
    columns = "Study", progress.BarColumn(), progress.TaskProgressColumn(), "{task.description}"
    with progress.Progress(*columns, console=console) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda share, text: bar.update(task, completed=share, description=text)

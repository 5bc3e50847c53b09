"""How far a study is, by the steps of all its runs, and the time left."""

import contextlib
import datetime
import sys
import time
from collections.abc import Callable, Iterator

_SECONDS_BETWEEN_LINES = 10.0  # A log has no bar to redraw, so it gets a line this often.

# It takes the share done, a text, and whether that text is news.
Show = Callable[[float, str, bool], None]


class Progress:
    def __init__(self, show: Show) -> None:
        self._runs = self._steps = self._runs_done = self._steps_done = self._steps_skipped = 0
        self._show, self._began, self._share, self._news = show, time.monotonic(), 0.0, ""

    @classmethod
    @contextlib.contextmanager
    def shown(cls, wanted: bool) -> Iterator["Progress"]:
        with _display(wanted) as show:
            (progress := cls(show)).announce("tracing")
            yield progress
            show(1.0, f"{progress._runs_done} runs done", True)

    def expect(self, runs_and_lengths: list[tuple[int, int]]) -> None:
        self._runs = sum(runs for runs, _ in runs_and_lengths)
        self._steps = sum(runs * length for runs, length in runs_and_lengths)

    def announce(self, news: str) -> None:
        """Shows what is going on while no steps are taken."""
        if news != self._news:
            self._news = news
            self._show(self._share, news, True)

    def skip(self, lengths: list[int]) -> None:
        """Counts runs that were done before, which say nothing of the speed."""
        self._runs_done += len(lengths)
        self._steps_skipped += sum(lengths)

    def finish(self, length: int) -> None:
        self._runs_done, self._steps_done = self._runs_done + 1, self._steps_done + length

    def update(self, steps_under_way: float) -> None:
        if not (done := self._steps_done + steps_under_way):
            self._began = time.monotonic()  # Time spent compiling must not count as slow steps.
        left = max(self._steps - self._steps_skipped - done, 0)
        text = f"{self._runs_done} of {self._runs} runs"
        if done:
            seconds = round((time.monotonic() - self._began) * left / done)
            text += f", {datetime.timedelta(seconds=seconds)} left"
        self._share = 1 - left / self._steps
        self._show(self._share, text, False)


@contextlib.contextmanager
def _display(wanted: bool) -> Iterator[Show]:
    if not wanted:
        yield lambda *_: None
        return
    from rich import progress
    from rich.console import Console

    console, printed_at = Console(stderr=True), time.monotonic()

    def log(share: float, text: str, is_news: bool) -> None:
        nonlocal printed_at
        if is_news or time.monotonic() - printed_at >= _SECONDS_BETWEEN_LINES:
            print(f"Study: {share:.0%}, {text}", file=sys.stderr, flush=True)
            printed_at = time.monotonic()

    if not (console.is_terminal or console.is_jupyter):
        yield log
        return
    columns = "Study", progress.BarColumn(), progress.TaskProgressColumn(), "{task.description}"
    with progress.Progress(*columns, console=console) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda share, text, _: bar.update(task, completed=share, description=text)

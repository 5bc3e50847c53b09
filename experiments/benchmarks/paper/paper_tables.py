"""Sets the saved results of `sqnjax reproduce all` beside the published ones, for the docs."""

from collections import defaultdict

from experiments.harness.publishing import markdown, publish
from experiments.harness.records import RESULTS
from sqnjax.paper._folder import ResultsFolder
from sqnjax.paper._protocols import Result, TableSettings
from sqnjax.paper._tables import TABLES, Cell
from sqnjax.paper._views import side_by_side


def minutes_by_method(results: dict[Cell, Result]) -> list[dict[str, str]]:
    """The time spent running and compiling, over all of a method's cells."""
    seconds: dict[str, float] = defaultdict(float)
    for cell, (figures, _) in results.items():
        spent = TableSettings().runs * figures["seconds"] + figures["compile_seconds"]
        seconds[cell.method] += spent
    seconds["all"] = sum(seconds.values())
    return [{"Method": name, "Minutes": f"{spent / 60:.1f}"} for name, spent in seconds.items()]


if __name__ == "__main__":
    results = ResultsFolder.open(RESULTS / "paper", TableSettings()).results
    for table in TABLES:
        headings, rows = side_by_side(table, results, omit=("diverged",))
        columns = [index for index, heading in enumerate(headings) if heading != "paper"]
        merged = [
            {
                headings[i]: f"{row[i]} *({row[i + 1]})*"
                if headings[i + 1 : i + 2] == ["paper"]
                else row[i]
                for i in columns
            }
            for row in rows
        ]
        publish(table.name, merged, with_machine=False)
    print(markdown(minutes_by_method(results)))

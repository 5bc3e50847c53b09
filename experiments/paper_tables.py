"""Sets the saved results of `sqnjax reproduce all` beside the published ones, for the docs."""

from experiments import common
from sqnjax.paper._folder import Folder
from sqnjax.paper._protocols import Settings
from sqnjax.paper._tables import TABLES
from sqnjax.paper._views import side_by_side

if __name__ == "__main__":
    results = Folder.open(common.RESULTS / "paper", Settings()).results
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
        common.publish(table.name, merged, with_machine=False)

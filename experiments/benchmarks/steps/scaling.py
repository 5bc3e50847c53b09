"""How time and memory grow at ten times the seeds, the steps and n."""

from experiments.benchmarks.steps.against_textbook import Case
from experiments.harness.publishing import publish

BASES = [
    Case("SCBB", "scbb", "quadratic", 2000, 1000, 20, 0, baseline="none"),
    Case("SDBFGS", "sdbfgs", "quadratic", 150, 1000, 2, 0, baseline="none"),
]


def rows(base: Case) -> list[dict[str, object]]:
    cases = [
        base,
        *(base._replace(**{name: 10 * getattr(base, name)}) for name in ("seeds", "steps", "n")),
    ]
    measured = [case.measure() for case in cases]
    return [
        {
            "Method": case.work,
            "Seeds": case.seeds,
            "Steps": case.steps,
            "n": case.n,
            "Seconds": f"{figures['seconds']:.2f}",
            "Growth": f"{figures['seconds'] / measured[0]['seconds']:.1f}×",
            "Peak MB": figures["mb"],
        }
        for case, figures in zip(cases, measured, strict=True)
    ]


if __name__ == "__main__":
    publish("scaling", [row for base in BASES for row in rows(base)])

"""Running a named experiment from the command line."""

import csv
import re
from pathlib import Path

from ...sim import report
from ...sim.experiments.catalogue import experiment_named
from ...sim.experiments.experiment import Figure
from ...sim.results import Result
from ...sim.simulation import run
from ..terminal import printable, progress_bars, show_table
from .simulating import writing_to

_HEADINGS = "Figure", "Ours", "Paper", "Target", "Met"


def conduct(name: str, *, small: bool, seed: int, longer: int, out: Path | None) -> None:
    experiment = experiment_named(name, small=small, seed=seed, longer=longer)
    if out is not None:
        with writing_to(out):  # before the runs, which may be long
            out.mkdir(parents=True, exist_ok=True)
    results: dict[str, Result] = {}
    for label, scenario in experiment.runs.items():
        with progress_bars() as show:
            results[label] = run(
                scenario, lambda system, done, at=label: show(f"{at}: {system}", done)
            )
    rows = [_row(figure) for figure in experiment.figures(results)]
    show_table(_HEADINGS, rows)
    totals = [result.total() for result in results.values()]
    print(
        f"Of {sum(each.queries for each in totals):,} queries, "
        f"{sum(each.checked for each in totals):,} were checked and found exact, "
        f"and {sum(each.failed for each in totals):,} failed."
    )
    if small:
        print(
            "This was the small version. The paper's figures and the targets are for the full one."
        )
    if out is not None:
        with writing_to(out):
            _write(rows, results, out)
        print(f"Wrote figures.csv and each run's samples to {printable(str(out))}.")


def _row(figure: Figure) -> list[str]:
    met = {None: "", True: "yes", False: "no"}[figure.met]
    return [figure.name, figure.ours, figure.paper, figure.target, met]


def _write(rows: list[list[str]], results: dict[str, Result], out: Path) -> None:
    with (out / "figures.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([_HEADINGS, *rows])
    for label, result in results.items():
        stem = "-".join(re.findall(r"\w+", label.lower().replace(",", "")))
        report.write_csv(result, out / f"{stem}.csv")
        if report.can_plot():
            report.write_plots(result, out / f"{stem}.png")

"""Replaying one seeded storm, or sweeping many."""

from collections import Counter

from ...cache.errors import ParcelmeshError
from ...sim.chaos.plan import KINDS, draw_plan
from ...sim.chaos.run import run_chaos
from ...sim.chaos.verdict import Verdict
from ..terminal import progress_bars, show_table

MAX_FAILED_SEEDS = 20  # then a sweep stops


def replay(seed: int) -> None:
    verdict = run_chaos(plan := draw_plan(seed))
    print(
        f"Seed {seed}: {plan.peers} peers, {plan.topology}, caches of {plan.budget_bytes:,} bytes, "
        f"a maximum age of {plan.max_age:g} s."
    )
    for at, text in sorted(verdict.story + verdict.violations):
        print(f"{at:8.3f}  {text}")
    _conclude([verdict])


def sweep(seeds: range) -> None:
    verdicts: list[Verdict] = []
    failures = 0
    with progress_bars() as show:
        for seed in seeds:
            verdicts.append(verdict := run_chaos(draw_plan(seed)))
            show("Seeds", len(verdicts) / len(seeds))
            if verdict.violations:
                print(f"Seed {seed}: {verdict.violations[0].text}", flush=True)
                if (failures := failures + 1) == MAX_FAILED_SEEDS:
                    break
    faults = sum((verdict.faults for verdict in verdicts), Counter[str]())
    show_table(("Fault", "Times"), [[kind, f"{faults[kind]:,}"] for kind in KINDS])
    _conclude(verdicts)


def _conclude(verdicts: list[Verdict]) -> None:
    counts = sum((verdict.counts for verdict in verdicts), Counter[str]())
    show_table(("Workload", "Count"), [[name, f"{n:,}"] for name, n in sorted(counts.items())])
    print(
        f"The slowest page took {max(each.slowest_page_seconds for each in verdicts):.1f} s, and "
        f"the slowest healing {max(each.healing_seconds for each in verdicts):.1f} s."
    )
    if failed := [str(verdict.plan.seed) for verdict in verdicts if verdict.violations]:
        raise ParcelmeshError(
            f"A promise was broken in {len(failed)} of {len(verdicts):,} runs; "
            f"please report this bug, with the seeds: {', '.join(failed)}."
        )
    print(f"Every promise held in {len(verdicts):,} of {len(verdicts):,} runs.")

"""What `sim` makes of a user's own files and flags."""

import pytest

from parcelmesh.cache.errors import RequestError
from parcelmesh.sim.trace import read_trace
from support.manual import commands

TINY = ("sim", "--peers", 1, "--no-baselines")
HEADER = "seconds,west,south,east,north\n"


def test_a_short_trace_is_summarised_and_one_that_misses_the_data_is_noted(command, tmp_path):
    data, trace = tmp_path / "data.csv", tmp_path / "trace.csv"
    data.write_text("a,b\n1.5,2.5\n1.6,2.6\n")
    replay = (*TINY, "--data", data, "--x-column", "a", "--y-column", "b", "--trace", trace)
    trace.write_text(f"{HEADER}0,1.49,2.49,1.51,2.51\n1.5,1.49,2.49,1.51,2.51\n")
    said = command(*replay)
    assert "The last 1 virtual seconds, 1 queries" in said
    assert "100.0%" in said
    assert "No query came near" not in said
    trace.write_text(f"{HEADER}0,50,50,50.01,50.01\n")
    assert "No query came near" in command(*replay)


def test_a_fraction_is_not_taken_for_a_capacity_in_bytes(command):
    assert "no capacity" in command(*TINY, "--capacity", "2.5", fails=True)


def test_a_bad_cell_is_named_by_its_true_line_and_column(tmp_path):
    rows = f"sep=,\n\n{HEADER}0,\N{MINUS SIGN}1,2,3,4\n1,1,n/a,3,4\n"
    (tmp_path / "trace.csv").write_text(rows, encoding="utf-8")
    with pytest.raises(RequestError, match=r"Line 5 .*'n/a' under south"):
        read_trace(tmp_path / "trace.csv")


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [(["--live", "--out", "results"], "leave out --out"), (["--port", 7600], "add --live")],
)
def test_a_flag_of_the_other_kind_of_run_is_refused(command, flags, remedy):
    assert remedy in command(*TINY, *flags, fails=True)


def test_sim_and_bench_share_their_workload_flags_but_not_rate_or_users():
    sim, bench = (
        {
            each.name: each.default
            for each in commands()["parcelmesh", name].params
            if getattr(each, "rich_help_panel", None) == "Workload"
        }
        for name in ("sim", "bench")
    )
    assert "users" not in sim
    assert bench == sim | {"rate": 5, "users": 20}

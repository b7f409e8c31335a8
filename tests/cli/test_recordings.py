"""What `jmsf granger` makes of a table's columns, and of a raw recording. Fz always drives Cz."""

import datetime
import gzip
import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jmsf

COUNT = 600
X = np.random.default_rng(0).normal(size=(COUNT + 1, 3))
FZ, CZ, PZ = X[1:, 0].round(3), (X[1:, 1] + X[:-1, 0]).round(3), X[1:, 2].round(3)
STEPS = np.arange(COUNT)


def write(columns, order=slice(None), name="in.csv", top=None):
    rows = [",".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    Path(name).write_text(
        "\n".join([top or ",".join(columns), *np.array(rows)[order], ""]), "utf-8"
    )


def answer(command, flags="", name="in.csv", channels=("Fz", "Cz")):
    run = command(f"granger {name} --segment 16 --json {flags}")
    assert run.code == 0, run.err
    found = json.loads(run.out)
    link = found["links"][0]
    assert (link["source"], link["target"]) == channels and 0.5 < link["mean"] < 0.9
    assert found["channels"] == [*channels]
    return found


def stamps(form, seconds):
    start = datetime.datetime(1999, 12, 31, 23, 59, 30)
    return [(start + datetime.timedelta(seconds=k * seconds)).strftime(form) for k in range(COUNT)]


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)], ids=["rising", "falling"])
@pytest.mark.parametrize(
    ("heading", "cells", "rate"),
    [
        ("day", stamps("%Y-%m-%d", 86400), 1 / 86400),
        ("a", stamps("%d.%m.%y", 86400), 1 / 86400),
        ("a", stamps('"%b %d, %Y"', 7 * 86400), 1 / (7 * 86400)),
        ("a", stamps("%m/%d/%Y %I:%M %p", 3600), 1 / 3600),
        ("a", stamps("%Y%m%d", 86400), 1 / 86400),
        ("a", stamps("%H:%M:%S.%f", 0.125), 8),
        ("a", [f"{1850 + k // 4}Q{k % 4 + 1}" for k in STEPS], 4 / 365.25 / 86400),
        ("time", (STEPS / 256).round(3), 256),
        ("Time (ms)", 4 * STEPS, 250),
        ("t", STEPS, None),
        (
            "a",
            [f"{(3590 + k / 10) // 60 % 60:02.0f}:{(50 + k / 10) % 60:04.1f}" for k in STEPS],
            10,
        ),
    ],
    ids=range(11),
)
def test_a_time_column_gives_the_direction_and_the_rate(command, heading, cells, rate, order):
    write({"Fz": FZ, heading: cells, "Cz": CZ}, order)
    for flags in ("", "--column Fz --column Cz"):
        found = answer(command, flags)
        assert (
            found["sampling_rate"] == (rate and pytest.approx(rate, rel=1e-3))
            and not found["warnings"]
        )
        assert ("reversed" in found["passed_over"][f"column {heading}"]) == bool(order.step)


def test_gaps_repeats_restarts_and_disorder(command):
    times = STEPS / 250
    write({"time": times, "Fz": FZ, "Cz": CZ}, np.r_[:200, 300:400, 399:600])
    gap, repeat, mismatch = answer(command, "--fs 500")["warnings"]
    assert "1 gap of 100 samples" in gap and "line 202" in gap and "line 302" in repeat
    assert "suggests 25" in mismatch
    write({"time": times[STEPS % 150], "Fz": FZ, "Cz": CZ})
    assert answer(command)["trials"] == 4
    write({"time": times[STEPS % 250], "Fz": FZ, "Cz": CZ})
    assert "turn back at line 252" in command("granger in.csv").err
    assert answer(command, "--time none")["trials"] == 1
    write({"date": np.random.default_rng(0).permutation(stamps("%F", 86400)), "Fz": FZ, "Cz": CZ})
    assert "--time none" in command("granger in.csv").err


def test_every_other_column_is_named_with_its_reason(command):
    others = {
        "n": (STEPS % 256, "counter"),
        "gain": (0 * STEPS + 24, "constant"),
        "Trigger": (STEPS % 100 == 7, "text"),
        "event": ((STEPS % 100 == 7) * 3, "marker"),
        "load": ([f"{x:.1f}%" for x in PZ + 20], "unit '%'"),
        "note": (["12" * (k % 50 == 0) for k in range(COUNT)], "too few numbers"),
    }
    write({name: cells for name, (cells, _) in others.items()} | {"Fz": FZ, "Cz": CZ})
    unused = answer(command)["passed_over"]
    assert all(reason in unused[f"column {name}"] for name, (_, reason) in others.items())


@pytest.mark.parametrize(
    ("name", "cells", "flags"),
    [
        ("price", abs(PZ).cumsum().round(3), "--time price"),
        ("state", STEPS // 70 % 3, "--column Fz --column Cz"),
        ("Datum", [f"{k % 28 + 1}. März" for k in STEPS], "--column Fz --column Cz"),
        ("Pz", [x if k < 150 else "" for k, x in enumerate(PZ)], "--rows 2:151"),
    ],
    ids=range(4),
)
def test_a_column_in_doubt_is_asked_about(command, name, cells, flags):
    write({name: cells, "Fz": FZ, "Cz": CZ})
    run = command("granger in.csv")
    assert run.code == 1 and name in run.err and flags in run.err
    assert command(f"granger in.csv {flags}").code == 0
    assert f"column {name}" in answer(command, "--column Fz --column Cz")["passed_over"]


@pytest.mark.parametrize(
    ("cells", "remedy"),
    [
        (40_000 + STEPS, "--time when"),
        ((3 + STEPS / 256).round(3), "--time when"),
        ([f"{1950 + k // 12}M{k % 12 + 1:02}" for k in STEPS], "turn the rows round"),
        ([f"{k % 31 + 1}. März" for k in STEPS], "turn the rows round"),
        ([f"0 days 00:{k // 60:02}:{k % 60:02}" for k in STEPS], "turn the rows round"),
    ],
    ids=range(5),
)
def test_whatever_counts_down_is_asked_about_or_if_the_channels_are_named_warned_of(
    command, cells, remedy
):
    write({"when": cells, "Fz": FZ, "Cz": CZ})
    assert "column when" in answer(command)["passed_over"]
    write({"when": cells, "Fz": FZ, "Cz": CZ}, slice(None, None, -1))
    for flags in ("", "--column Fz --column Cz"):
        run = command(f"granger in.csv {flags}")
        assert run.code == (not flags) and remedy in run.err and "--time none" in run.err
    assert command("granger in.csv --time none").code == 0
    if remedy.startswith("--"):
        answer(command, remedy)


@pytest.mark.parametrize("name", ["battery", "time_left", "sector"])
def test_a_falling_column_that_is_no_time_turns_nothing_round(command, name):
    write({"Fz": FZ, "Cz": CZ, name: (100 - STEPS / 100 + PZ / 1000).round(4)})
    found = answer(command, "--column Fz --column Cz")
    assert found["sampling_rate"] is None and name in found["warnings"][0]
    write({"time": STEPS / 250, "Fz": FZ, "Cz": CZ, name: 100 - STEPS / 100})
    assert answer(command)["sampling_rate"] == 250


def test_a_ramp_that_was_taken_for_the_time_is_named_where_it_matters(command):
    write({"a": STEPS / 256, "Fz": FZ, "Cz": CZ})
    assert not answer(command)["warnings"]
    assert "256 Hz" in answer(command, "--line 50")["warnings"][0]


def test_a_counter_shows_gaps_and_two_clocks_must_agree(command):
    write({"sample": STEPS, "Fz": FZ, "Cz": CZ}, np.r_[:200, 230:600])
    assert "1 gap of 30 samples" in answer(command)["warnings"][0]
    days_newest_first = np.argsort(-(STEPS // 24), kind="stable")
    hourly = {"Date": stamps("%F", 3600)[1:], "Time": stamps("%T", 3600)[1:], "Fz": FZ[1:]}
    write(hourly | {"Cz": CZ[1:]}, days_newest_first[days_newest_first < COUNT - 1])
    assert "Time runs forward in time, and column Date backward" in command("granger in.csv").err


def test_a_row_of_units_gives_the_rate_and_a_word_inside_a_name_means_nothing(command):
    write({"t": STEPS / 2, "a": FZ, "b": CZ}, top="t,sentiment,updates\nms,V,V")
    assert answer(command, channels=("sentiment", "updates"))["sampling_rate"] == 2000


def test_channels_that_lie_in_rows_get_a_short_answer(command):
    np.savetxt("in.csv", [FZ, CZ], delimiter=",")
    run = command("granger in.csv")
    assert run.code == 1 and "only 2 rows" in run.err and len(run.err) < 200


@pytest.mark.parametrize(
    ("top", "names"),
    [
        ("Units,V,A\nScale,5,5\nLabel,,\nTIME,Fz,Cz", ("Fz", "Cz")),
        ("x-axis,1,2\nsecond,Volt,Volt", ("1", "2")),
        (
            '"TOA5","a","12","b","c","34"\n"TS","Fz","Cz"\n"s","deg","hPa"\n"","Smp","Smp"',
            ("Fz", "Cz"),
        ),
        ("t,exp1,exp2", ("exp1", "exp2")),
        ("t,+5V,3.3V", ("+5V", "3.3V")),
    ],
    ids=range(5),
)
def test_channels_have_the_names_and_not_the_units(command, top, names):
    write({"": stamps("%F %T", 1) if "TOA5" in top else STEPS / 8, "Fz": FZ, "Cz": CZ}, top=top)
    answer(command, channels=names)


def test_a_failure_names_its_channels(command):
    write({"Fz": FZ, "Cz": CZ, "twice": 2 * CZ})
    assert "Channels Cz and twice" in command("granger in.csv").err
    assert "Cz -> twice" in command("granger in.csv --keep-going").err


def test_text_under_any_name_and_a_terminal_without_greek(command, monkeypatch):
    write({"Δ": FZ, "Ω": CZ}, name="in.log")
    Path("in.csv.gz").write_bytes(gzip.compress(Path("in.log").read_bytes()))
    Path("in.npy").write_bytes(Path("in.log").read_bytes())
    for name in ("in.log", "in.csv.gz", "in.npy"):
        answer(command, name=name, channels=("Δ", "Ω"))
    assert command("denoise in.log --column 1 -o out.log --shifts 1").code == 0
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert command("granger in.log").code == 0


def test_arrays_have_times_too_and_may_be_one_for_each_channel(command):
    scipy.io.savemat(
        "in.mat",
        {"all": np.c_[STEPS / 250, FZ, CZ][::-1], "E1": FZ.reshape(4, -1), "E2": CZ.reshape(4, -1)},
    )
    assert answer(command, "--variable all --time 1", "in.mat", ("2", "3"))["sampling_rate"] == 250
    found = answer(command, "--variable E1 --variable E2", "in.mat", ("E1", "E2"))
    assert found["trials"] == 4 and "--trial-axis" in found["warnings"][0]


def test_drift_is_removed_and_hum_is_named(command):
    t = np.arange(20_000) / 256
    x = np.random.default_rng(0).normal(size=(2, len(t))) + np.outer([1, -0.6], t)
    np.save("in.npy", x + 300 * np.sin(2 * np.pi * 59.98 * t + np.array([[0], [1]])))
    assert "--line 60" in command("granger in.npy --fs 256").err
    assert "--fs and --line" in command("granger in.npy").err
    run = command("granger in.npy --fs 256 --line 60 --json")
    assert json.loads(run.out)["links"][0]["peak"] < 0.15 and not run.err
    run = command("granger in.npy --fs 256 --line 60 --json --detrend none")
    assert json.loads(run.out)["links"][0]["peak"] > 0.5


def test_a_short_recording_is_told_of_its_segments(command):
    np.save("in.npy", [FZ[:120], CZ[:120]])
    assert "longer --segment" in command("granger in.npy").err
    assert "shorter --segment" in command("granger in.npy --segment 60").err


def test_many_channels_are_drawn_and_a_failed_plot_keeps_the_result(command):
    np.save("in.npy", np.random.default_rng(0).normal(size=(24, 3000)))
    assert command("granger in.npy --segment 8 --plot G.png").code == 0
    before = Path("G.png").read_bytes()
    run = command("granger in.npy --column 1 --column 2 --plot G.png -o G.npz")
    assert run.code == 1 and "--force" in run.err and Path("G.png").read_bytes() == before
    assert np.load("G.npz")["causality"].shape[1:] == (2, 2)


def test_autocovariances_give_the_model_forward_in_time(command):
    C = np.array([np.eye(2), [[0, 0], [0.8, 0]]])
    np.save("R.npy", [C[0] @ C[0].T + C[1] @ C[1].T, C[1] @ C[0].T])
    assert command("factorize R.npy --autocovariance -o H.npy").code == 0
    np.testing.assert_allclose(jmsf.io.load("H.npy"), C, atol=1e-14)
    Path("P.csv").write_text("0\n5\n2\n")
    assert "--header 1" in command("factorize P.csv").err

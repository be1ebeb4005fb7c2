"""Results as data, figures and LaTeX, fresh or reopened."""

import pickle
import sys
from dataclasses import asdict

import numpy as np
import pytest
from helpers import small
from made_up import curves, study

import gfd_torch as gfd
from gfd_torch.evaluation.columns import Column
from gfd_torch.evaluation.measures import MEASURES
from gfd_torch.reporting.tables import COLUMNS, read_table
from gfd_torch.runs import RunFolder

METRICS = {one.name: one.bounds for one in MEASURES}
INTERVALS = ["error_probability", "held_out_error", "error_at_half", "equal_error_rate"]
INTERVALS += ["miss_at_target", "k_largest_miss_rate"]


def powers(y, pilots, gains, noise_power):
    return 1e-12 * (pilots.mH @ y).abs().square().mean(-1)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return gfd.compare(
        {"=my_method & co": powers, "EP": "ep"},
        small(pilot_length=6, num_antennas=4, noise_power=1.0),
        realizations=60,
        sweep={"interferer_density": [0.01, 0.3, 3]},
        only={"EP": [0.01, 3]},
        false_alarm_rate=0.05,
        output_dir=tmp_path_factory.mktemp("study"),
    )


def test_a_folder_reopens_as_it_was(results):
    again = gfd.load_results(results.folder)
    for name in ("rows", "differences", "curves", "roc"):
        for stored, fresh in zip(getattr(again, name), getattr(results, name), strict=True):
            assert stored == {
                k: pytest.approx(v, 1e-7, 0) if type(v) is float else v for k, v in fresh.items()
            }
    assert again.to_latex() == results.to_latex() and (results.folder / "error.pdf").exists()


def test_a_sweep_writes_four_tables_and_one_figure(results, tmp_path):
    results.write_tables(tmp_path)
    names = sorted(path.name for path in tmp_path.iterdir())
    assert names == ["curves.csv", "differences.csv", "results.csv", "roc.csv"]
    assert [path.name for path in results.write_plots(tmp_path)] == ["error.png"]


@pytest.mark.parametrize("metric", INTERVALS)
def test_a_sweep_shows_each_metric_with_its_interval(results, metric):
    axes = results.plot(metric=metric, detectors=["EP", "genie"]).axes[0]
    rows = [row for row in results.rows if row["detector"] == "EP"]
    (line,) = (line for line in axes.lines if line.get_label() == "EP")
    np.testing.assert_array_equal(line.get_ydata(), [rows[0][metric], np.nan, rows[1][metric]])
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    assert all(r[METRICS[metric][0]] < r[metric] < r[METRICS[metric][1]] for r in rows)


def test_any_point_of_a_sweep_has_every_plot(results):
    for kind in ("threshold", "time", "reliability", "roc"):
        figure = results.plot(kind, value=3)
    rates = [r for r in results.roc if r["value"] == 3 and r["detector"].startswith("=")]
    assert set(figure.axes[0].lines[0].get_ydata()) <= {row["miss_rate"] for row in rates}
    assert figure._repr_png_().startswith(b"\x89PNG") and "&amp;" in results._repr_html_()
    with pytest.raises(ValueError, match=r"`value` to be one of 0\.01"):
        results.plot("roc")


def test_latex(results):
    lines = results.to_latex(intervals=False).splitlines()
    ep = next(row for row in results.rows if row["detector"] == "EP")
    assert lines[0] == r"\begin{tabular}{lccc}" and lines[6].startswith(r"=my\_method \& co & $")
    name, first, skipped, _ = lines[7].split(" & ")
    assert (name, skipped) == ("EP", "--")
    assert float(first.strip("$")) == pytest.approx(ep["error_probability"], rel=5e-3)
    assert r"a false-alarm rate of 0.05" in results.to_latex("miss_at_target")


def test_labels_may_hold_mathematics():
    results = gfd.compare(
        {r"$\ell_1$, λ<1": powers, r"$\nonsense$": powers}, small(), realizations=9
    )
    assert r"$\ell_1$, $\lambda$$<$1 &" in results.to_latex()
    figure = results.plot()
    assert figure._repr_png_() and figure.legends[0].texts[0].get_text().startswith("$")


def test_swept_values_of_any_type_and_further_columns_read_back_exactly(tmp_path):
    values = [0.1 + 0.2, -1e-12 / 3, 7, True, None, "qpsk", "007", "True", "", "-x", "'a", "é, 1"]
    results = study(["ep"], {"n": [1], "k": values}, more=lambda *_: {"exact": 0.5})
    results.rows[-1]["late"] = 3
    results.write_tables(tmp_path)
    stored = read_table(tmp_path / "results.csv")
    assert list(stored[0]) == [*COLUMNS["results"], "n", "k", "exact", "late"]
    assert [(type(row["k"]), row["k"]) for row in stored] == [(type(v), v) for v in values]


def test_a_folder_brings_back_its_keys_measures_and_notes(tmp_path):
    own = Column("exact", "All right", "linear", ("exact_low", "exact_high"), "exact")
    figures = {"exact": 0.5, "exact_low": 0.4, "exact_high": 0.6}
    sweep = {("n", "k"): [(1, "a"), (2, "b")], "m": [3, 4]}
    results = study(["ep"], sweep, more=lambda *_: figures, columns=[own], notes=["Mind this."])
    results.write_tables(tmp_path)
    facts = {"keys": [["n", "k"], ["m"]], "columns": [asdict(own)], "notes": results.notes}
    RunFolder(tmp_path).write(tmp_path, {}, measure="errors", **facts)
    again = gfd.load_results(tmp_path)
    assert str(again) == str(results) and again.to_latex("exact") == results.to_latex("exact")
    with pytest.raises(ValueError, match="same `compare` call again"):
        again.worst_blocks("ep")


@pytest.mark.parametrize(
    ("kind", "title"), [("count", "Genie (not"), ("independent", "Genie bound")]
)
def test_an_older_folder_s_genie_is_no_bound_for_a_fixed_count(tmp_path, kind, title):
    study(["genie"]).write_tables(tmp_path)
    identity = {"points": [{"scenario": {"activity": {"kind": kind}}}]}
    RunFolder(tmp_path).write(tmp_path, identity, measure="errors")
    assert title in gfd.load_results(tmp_path).to_latex()


def test_the_worst_blocks_are_asked_of_one_point():
    results = study(
        ["mine", "ep"],
        {"m": [1, 2], "mine.damping": [0, 0.5]},
        lambda label, point: 0.01 + point["mine.damping"] * (label == "mine"),
        worst=lambda *arguments, output, **point: (*arguments, output, point),
    )
    label, count, output, row = results.worst_blocks("EP", 3, value=2)
    assert (label, count, output, row["m"], row["mine.damping"]) == ("ep", 3, None, 2, 0)
    assert results.worst_blocks("mine", m=1, **{"mine.damping": 0.5})[3] == {
        "m": 1,
        "mine.damping": 0.5,
    }
    with pytest.raises(ValueError, match=r"`mine.damping` to be one of 0, 0.5"):
        results.worst_blocks("mine", m=1)
    assert pickle.loads(pickle.dumps(results)).rows == results.rows


def test_pandas_gets_the_columns_of_the_csv():
    pytest.importorskip("pandas")
    results = study(["ep", "amp"], {"m": [1, 2]})
    frame = results.to_pandas()
    assert list(frame.columns) == [*COLUMNS["results"], "m"]
    assert list(frame["m"]) == [1, 1, 2, 2] and len(results.to_pandas("roc")) == len(results.roc)
    assert list(results.to_pandas("differences").columns) == COLUMNS["differences"]


def test_without_pandas_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        study(["ep"]).to_pandas()


def test_a_real_study_of_one_detector_s_option():
    sweep = {"amp.damping": [0.1, 0.5]}
    results = gfd.compare(
        ["amp", "joint_ml"], small(), realizations=8, sweep=sweep, channels=True, progress=False
    )
    lines = curves(results.plot(metric="nmse").axes[0])
    nmse = [row["nmse"] for row in results.rows if row["detector"] == "amp"]
    assert lines["AMP"].get_ydata() == pytest.approx(10 * np.log10(nmse))
    assert lines["Joint ML"].get_marker() == "None"

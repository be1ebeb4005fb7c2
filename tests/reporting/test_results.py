"""Results as data, figures and LaTeX, fresh or reopened."""

import numpy as np
import pytest
from helpers import small

import gfd_torch as gfd
from gfd_torch.evaluation.measures import MEASURES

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
    assert lines[0] == r"\begin{tabular}{lccc}" and lines[5].startswith(r"=my\_method \& co & $")
    assert lines[6].startswith(f"EP & ${ep['error_probability']:#.3g}$ & -- &")
    assert r"a false-alarm rate of 0.05" in results.to_latex("miss_at_target")


def test_labels_may_hold_mathematics():
    results = gfd.compare(
        {r"$\ell_1$, λ<1": powers, r"$\nonsense$": powers}, small(), realizations=9
    )
    assert r"$\ell_1$, $\lambda$$<$1 &" in results.to_latex()
    figure = results.plot()
    assert figure._repr_png_() and figure.legends[0].texts[0].get_text().startswith("$")

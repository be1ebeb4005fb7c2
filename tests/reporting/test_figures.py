"""What a figure shows, read from its artists. The tables are made up, so that nothing is run."""

import numpy as np
import pytest
from made_up import curves, legend, study
from matplotlib.figure import Figure

import gfd_torch as gfd
from gfd_torch import catalogue
from gfd_torch.evaluation.columns import Column
from gfd_torch.reporting.description import Description
from gfd_torch.reporting.lines import PENS

EVERYONE = [*catalogue.CLASSICAL, "genie", "joint_map_coop", "amp_coop", "genie_coop"]


def sweep(labels, values=(1, 2, 3), error=lambda label, value: 0.01):
    """`error` is None at a point that was skipped."""
    return study(labels, {"x": values}, lambda label, point: error(label, point["x"]))


def test_a_crowded_study_is_split_and_thinned_with_the_headline_on_top():
    figure = sweep([*EVERYONE, "mine"]).plot()
    one, seven = map(curves, figure.axes)
    assert list(one)[:5] == ["mine", "Joint MAP", "Gibbs", "EP", "AMP"] and len(one) == 7
    assert list(seven) == ["Joint MAP", "AMP", "Genie bound"]
    heights = [line.get_zorder() for line in one.values()]
    assert heights == sorted(set(heights), reverse=True)
    assert "joint_ml" in figure.get_supxlabel() and "--detectors" in figure.get_supxlabel()


def test_the_user_s_detectors_are_never_left_out():
    own = [f"mine {k}" for k in range(8)]
    assert list(curves(sweep(["joint_map", *own]).plot().axes[0])) == own
    assert Description.of(gfd.UnrolledCD, "run/detector.npz").users_own


def test_chosen_detectors_keep_their_order_and_their_look():
    results = sweep([*EVERYONE, "a", "b"])
    usual, chosen = (curves(results.plot(detectors=k).axes[0]) for k in (None, ["b", "joint-map"]))
    assert list(chosen) == ["b", "Joint MAP"]
    assert all(line.get_color() == usual[name].get_color() for name, line in chosen.items())
    assert all(len(set(part)) == len(PENS) for part in zip(*PENS, strict=True))


@pytest.mark.parametrize("rival", catalogue.CLASSICAL)
def test_the_user_s_detector_has_the_black_star_beside_any_rival(rival):
    line = curves(sweep([rival, "mine"]).plot().axes[0])["mine"]
    assert (line.get_color(), line.get_marker()) == ("#000000", "*")


def test_a_column_holds_its_legend_and_warns_instead_of_a_footnote():
    with pytest.warns(UserWarning, match="Left out for clarity"):
        figure = sweep([*EVERYONE, "a long name " * 9]).plot(size="column")
    box = figure.legends[0].get_window_extent()
    assert figure.get_figwidth() == 3.5 and 0 <= box.x0 < box.x1 <= figure.bbox.x1
    assert figure.legends[0].texts[0].get_fontsize() == 8 and not figure.get_supxlabel()


def test_a_skipped_point_breaks_the_line_of_a_detector_shown_alone():
    results = sweep(["ep", "amp"], error=lambda *place: None if place == ("ep", 2) else 0.01)
    line = curves(results.plot(detectors=["ep"]).axes[0])["EP"]
    np.testing.assert_array_equal(line.get_ydata(), [0.01, np.nan, 0.01])


def test_a_bound_with_no_errors_does_not_stretch_the_axis():
    figure = sweep(["ep", "genie"], error=lambda label, _: 0.01 * (label == "ep")).plot()
    assert figure.axes[0].get_ylim()[0] > 1e-3
    assert figure.legends[0].texts[-1].get_text() == "No errors seen"


@pytest.mark.parametrize(
    ("values", "scale"),
    [((1, 10, 1000), "log"), ((0, 0.1, 100), "symlog"), ((-10, 1, 40), "linear")],
)
def test_values_that_span_decades_get_a_log_axis(values, scale):
    assert sweep(["ep"], values).plot().axes[0].get_xscale() == scale


@pytest.mark.parametrize("error", [0, 0.01])
def test_a_metric_may_have_no_interval(error):
    results = sweep(["ep"], error=lambda *_: error)
    assert list(curves(results.plot(metric="miss").axes[0])["EP"].get_ydata()) == [error] * 3
    assert "[" not in results.to_latex(["nmse", "time"], value=2)


def test_newer_detectors_leave_the_stored_families_as_they_were():
    stored = {
        "nnls": 0,
        "covariance_ml": 2,
        "amp": 5,
        "gibbs": 7,
        "learned_amp": 8,
        "universal": 12,
    }
    assert {name: Description.of_label(name).family for name in stored} == stored


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("time", [0.021680104655789, 0.020630993805438324, 1.0])
@pytest.mark.parametrize("errors", [(0, 0.02), (0.06, 0)])
def test_one_detector_has_a_time_plot(time, errors):
    """At the first two times, limits fitted to the one point were a rounding error apart."""
    error = dict(zip(("ep", "genie"), errors, strict=True))
    results = study(list(error), {}, lambda k, _: error[k], lambda *_: {"ms_per_block": time})
    low, high = results.plot("time").axes[0].get_xlim()
    assert 1.2 * low < time < high / 1.2


def test_labels_stay_as_typed():
    labels = ["EP", "[7] ML", r"${\rm ML}$ (ours)", "ML, Δ = 2", "a_b & 5%", "$5"]
    figure = study([*labels, r"$\lambda=5%$", r"$\nonsense$", "_x"]).plot()
    drawn = [*labels[:-1], r"\$5", r"$\lambda=5\%$", r"\$\nonsense\$", r"$\_$x"]
    assert legend(figure) == drawn and figure._repr_png_()


def test_a_power_ratio_is_drawn_in_decibels():
    own = Column("loss", "Loss", "power", ("loss_low", "loss_high"))
    figures = {"loss": 0.01, "loss_low": 0.001, "loss_high": 0.1}
    (axes,) = study(["ep"], {"m": [1]}, more=lambda *_: figures, columns=[own]).plot(y="loss").axes
    assert (axes.get_ylabel(), axes.get_yscale()) == ("Loss (dB)", "linear")
    assert curves(axes)["EP"].get_ydata() == pytest.approx([-20])
    assert axes.collections[0].get_segments()[0][:, 1] == pytest.approx([-30, -10])


@pytest.mark.parametrize("scale", ["linear", "db", "log"])
def test_a_measure_of_the_user_s_may_be_negative_or_zero(scale):
    own = Column("gain", "Gain {in braces}", scale)
    results = study(["ep"], {"m": [-2, 0, 3]}, more=lambda _, p: {"gain": p["m"]}, columns=[own])
    (axes,) = results.plot(metric="gain").axes
    assert (axes.get_ylabel(), axes.get_yscale()) == (own.label, "linear")
    assert list(curves(axes)["EP"].get_ydata()) == [-2, 0, 3]


def test_a_genie_that_can_be_beaten_is_not_called_a_bound():
    rows = study(["ep", "genie"], more=lambda k, _: {"forecast": 0.01 * (k == "ep") or None}).rows
    about = {"ep": Description.of_label("ep"), "genie": Description.of_genie(is_bound=False)}
    results = gfd.Results({"results": rows, "differences": [], "curves": [], "roc": []}, about)
    assert legend(results.plot("time")) == ["EP", "Genie (not a bound)", "Posterior's forecast"]


def test_the_user_s_axes_keep_what_they_hold():
    figure = Figure()
    left, right = figure.subplots(1, 2)
    right.plot([1, 9], [1e-5, 0.5], label="Theory")
    results = sweep(["ep", "joint_map", "amp", "ep_coop", "amp_coop", "genie"])
    assert results.plot(ax=right) is figure and len(figure.axes) == 2 and not left.has_data()
    names = [text.get_text() for text in right.get_legend().texts]
    assert {"Theory", "EP", "EP, 7 access points"} <= set(names) and not figure.legends
    assert right.get_xlim()[1] >= 9 and right.get_ylim()[0] <= 1e-5 < 0.5 <= right.get_ylim()[1]
    with pytest.raises(ValueError, match="leave `size` out"):
        results.plot(ax=left, size="column")
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        results.plot(ax=[left, right])

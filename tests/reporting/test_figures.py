"""What a figure shows, read from its artists. The tables are made up, so that nothing is run."""

import numpy as np
import pytest

import gfd_torch as gfd
from gfd_torch import catalogue
from gfd_torch.reporting.description import Description
from gfd_torch.reporting.lines import PENS
from gfd_torch.reporting.tables import COLUMNS

EVERYONE = [*catalogue.CLASSICAL, "genie", "joint_map_coop", "amp_coop", "genie_coop"]


def sweep(labels, values=(1, 2, 3), error=lambda label, value: 0.01):
    """`error` is None at a point that was skipped."""
    rows = [
        dict.fromkeys(COLUMNS["results"])
        | dict.fromkeys(["error_probability", "miss_rate", "nmse", "ms_per_block"], found)
        | {"detector": label, "aps": 7 if "coop" in label else 1, "field": "x", "value": value}
        | {"ci_low": found / 2, "ci_high": 2 * found or 1e-7}
        for value in values
        for label in labels
        if (found := error(label, value)) is not None
    ]
    tables = {name: [] for name in COLUMNS} | {"results": rows}
    return gfd.Results(tables, {label: Description.of_label(label) for label in labels})


def curves(axes):
    return {line.get_label(): line for line in axes.lines if not line.get_label().startswith("_")}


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

"""Figures of studies that sweep several keys, a detector's option, or text."""

import numpy as np
import pytest
from made_up import curves, legend, study
from matplotlib.figure import Figure

M, L = "num_antennas", "pilot_length"


def error(label, point):
    """EP was not run at one point, and made no error at another."""
    if label == "ep" and (point[M], point[L]) in ((16, 4), (32, 6)):
        return None if point[M] == 16 else 0
    return len(label) / point[M] / point[L] / 10


@pytest.fixture(scope="module")
def grid():
    return study(["ep", "amp", "genie"], {M: [16, 8, 32], L: [4, 6]}, error)


def test_each_value_of_the_second_key_has_a_line(grid):
    figure = grid.plot()
    lines = curves(figure.axes[0])
    assert legend(figure) == ["EP", "AMP", "Genie bound", "$L$ = 4", "$L$ = 6", "No errors seen"]
    np.testing.assert_allclose(
        lines["AMP, $L$ = 6"].get_xydata(), [[m, 0.05 / m] for m in (8, 16, 32)]
    )
    np.testing.assert_allclose(lines["EP, $L$ = 4"].get_ydata(), [0.05 / 8, np.nan, 0.05 / 32])
    looks = {(line.get_color(), line.get_linestyle()) for line in lines.values()}
    assert len(looks) == len(lines) == 6


def test_either_key_is_the_axis_and_a_lone_family_gets_colours(grid):
    figure = grid.plot(x=L, detectors=["amp"], num_antennas=np.array([32, 8]))
    lines = curves(figure.axes[0])
    assert legend(figure) == list(lines) == ["AMP, $M$ = 8", "AMP, $M$ = 32"]
    assert len({line.get_color() for line in lines.values()}) == 2
    assert (
        figure.axes[0].get_xlabel() == grid.plot(value=8).axes[0].get_xlabel() == "Pilot length $L$"
    )


def test_a_slice_keeps_the_gap_of_a_point_that_nobody_ran():
    results = study(["ep"], {M: [8, 16, 32], L: [4, 6]}, error)
    assert np.isnan(curves(results.plot(pilot_length=4).axes[0])["EP"].get_ydata()[1])


def test_a_point_or_a_slice_has_a_roc(grid):
    line = curves(grid.plot(value={M: 8}, pilot_length=6).axes[0])["AMP"]
    np.testing.assert_allclose(line.get_ydata(), np.array([1, 2, 4]) * 0.05 / 8)
    figure = grid.plot("roc", num_antennas=16, detectors=["ep", "amp"])
    assert list(curves(figure.axes[0])) == ["EP, $L$ = 6", "AMP, $L$ = 4", "AMP, $L$ = 6"]
    assert legend(figure) == ["EP", "AMP", "$L$ = 4", "$L$ = 6"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "roc"}, "`value` to be one of 8, 16, 32"),
        ({"antennas": 8}, "Its keys are num_antennas, pilot_length"),
        ({L: 5}, "`pilot_length` to be one of 4, 6"),
        ({"x": "speed"}, "`x` to be one of error_probability"),
        ({"x": "forecast"}, "Add the detector gibbs"),
        ({"y": "detector"}, "`metric` to be one of"),
        ({"y": "miss", "metric": "nmse"}, "Give one of them"),
        ({"kind": "roc", "x": L, "value": 8}, "its own axes"),
        ({"x": L, "y": L}, "cannot be a heat map's two axes"),
        ({"kind": "heatmap", "ax": Figure().subplots()}, "holds one heat map"),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_the_cause(grid, options, message):
    with pytest.raises(ValueError, match=message):
        grid.plot(**options)


def test_a_heat_map_tells_a_zero_from_a_point_that_was_not_run(grid):
    ep, amp, bar = grid.plot(y=L).axes
    (first,), (second,) = ep.collections, amp.collections
    np.testing.assert_allclose(second.get_array(), 0.3 / np.outer([4, 6], [8, 16, 32]))
    assert [text.get_text() for text in ep.get_xticklabels()] == ["8", "16", "32"]
    assert (ep.get_title(), ep.get_ylabel()) == (
        "EP",
        "Pilot length $L$",
    ) and first.norm is second.norm
    colours = first.to_rgba(first.get_array())
    assert colours[1, 2, :3].tolist() == [1, 1, 1] and len(set(colours[0, 1, :3])) == 1
    assert "white: 0, grey: not measured" in bar.get_ylabel()


def test_a_heat_map_needs_one_value_of_a_third_key():
    results = study(["ep"], {M: [1, 2], L: [3, 4], "pilots": ["qpsk", "gaussian"]})
    with pytest.raises(ValueError, match="`pilots` to be one of 'qpsk'"):
        results.plot("heatmap")
    axes = Figure().subplots()
    results.plot("heatmap", x="pilots", value=2, ax=axes)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Pilots", "Pilot length $L$")


@pytest.mark.parametrize(
    ("sweep", "ticks"),
    [
        ({"pilots": ["qpsk", "gaussian"]}, ["qpsk", "gaussian"]),
        ({"adc_bits": [2, 1, None]}, ["2", "1", "none"]),
        ({"cooperative": [False, True]}, ["false", "true"]),
        ({"snr_db": [float("inf"), 10]}, ["10", "inf"]),
        ({("n", "k"): [(50, 5), (50, 10)]}, ["50, 5", "50, 10"]),
    ],
)
def test_values_that_have_no_place_on_a_scale_are_named(sweep, ticks):
    (axes,) = study(["ep"], sweep).plot().axes
    assert [text.get_text() for text in axes.get_xticklabels()] == ticks
    assert list(curves(axes)["EP"].get_xdata()) == list(axes.get_xticks())


def test_keys_that_move_together_make_one_line():
    (axes,) = study(["ep"], {("n", "k"): [(50, 5), (100, 10)]}).plot(x="k").axes
    assert {k: list(line.get_xdata()) for k, line in curves(axes).items()} == {"EP": [5, 10]}


def test_the_others_are_drawn_once_where_one_detector_s_option_changes():
    results = study(
        ["mine", "ep"],
        {"mine.damping": [0, 0.1 + 0.2], M: [8, 16]},
        lambda label, p: (0.1 + p["mine.damping"] * (label == "mine")) / p[M],
    )
    assert legend(results.plot(x=M)) == ["mine, damping = 0", "mine, damping = 0.3", "EP"]
    (axes,) = results.plot(num_antennas=8).axes
    level = curves(axes)["EP"]
    assert level.get_marker() == "None" and list(level.get_ydata()) == [0.1 / 8] * 2
    assert (
        len(curves(results.plot("roc", value=0.3, num_antennas=8).axes[0])["EP"].get_xdata()) == 3
    )


def test_error_against_time_is_one_joined_curve_for_each_detector():
    results = study(
        ["mine", "ep", "genie"],
        {"iterations": [4, 1, 2]},
        lambda label, p: 1e-3 if label == "genie" else 0.1 / p["iterations"],
        lambda label, p: {} if label == "genie" else {"ms_per_block": len(label) * p["iterations"]},
    )
    for figure in (results.plot(x="ms_per_block"), results.plot("time")):
        lines = curves(figure.axes[0])
        assert lines["EP"].get_xydata().tolist() == [[2, 0.1], [4, 0.05], [8, 0.025]]
        assert lines["EP"].get_linestyle() != "None" and figure.axes[0].get_xscale() == "log"
        assert list(lines["Genie bound"].get_ydata()) == [1e-3] * 2
    line = curves(results.plot(x="errors", y="blocks").axes[0])["mine"]
    assert line.get_xydata().tolist() == [[1e5, 1e4], [5e4, 1e4], [2.5e4, 1e4]]


def test_more_settings_than_can_be_told_apart_are_thinned_with_a_note():
    figure = study(["ep", "amp"], {M: [1, 2], L: range(1, 12)}).plot()
    assert legend(figure)[2:] == [f"$L$ = {length}" for length in (1, 3, 5, 7, 9, 11)]
    assert "5 settings of pilot_length have no line" in figure.get_supxlabel()


def test_the_detector_whose_option_is_swept_is_not_crowded_out():
    results = study(["joint_map", "ep", "amp"], {"amp.damping": [0, 0.5], M: [1, 2, 3]})
    assert legend(results.plot())[:2] == ["AMP", "Joint MAP"]


def test_values_that_double_stand_evenly_and_are_named():
    (axes,) = study(["ep"], {M: [1, 2, 4, 8, 16]}).plot().axes
    assert axes.get_xscale() == "log" and list(axes.get_xticks()) == [1, 2, 4, 8, 16]


def test_a_full_grid_saves_its_heat_map(tmp_path, monkeypatch):
    monkeypatch.setattr("gfd_torch.reporting.style.write", lambda *_: None)
    results = study(["ep"], {M: [1, 2, 3], L: [1, 2, 3]})
    assert [path.stem for path in results.write_plots(tmp_path)] == ["error", "heatmap"]
    assert results.saved_plots == [tmp_path / "error.png", tmp_path / "heatmap.png"]

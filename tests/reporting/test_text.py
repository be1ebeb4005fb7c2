"""The printed table."""

import html
import re

import pytest
from made_up import study

from gfd_torch.evaluation.columns import Column
from gfd_torch.evaluation.measures import MEASURES
from gfd_torch.reporting.numbers import as_text
from gfd_torch.reporting.text import text_width


def cells(results):
    head, *lines = (re.split(" {2,}", line) for line in str(results).splitlines())
    return [dict(zip(head, line, strict=True)) for line in lines if len(line) == len(head)]


def test_a_small_rate_stands_beside_its_count_of_errors():
    small, none = cells(study(["ep", "genie"], error=lambda label, _: 2e-6 * (label == "ep")))
    assert (small["error"], small["errors"], small["miss"]) == ("2.0e-06", "2", "2.0e-06")
    assert small["95% interval"] == "1.0e-06 to 4.0e-06"
    assert (none["error"], none["errors"]) == ("< 1.0e-07", "0")


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ([0.012345], "0.0123"),
        ([0.99996], "0.99996"),
        ([-17.26], "-17.3"),
        ([-2e-5], "-2.0e-05"),
        ([1234.5], "1234"),
        ([0.0], "0"),
        ([float("-inf")], "-inf"),
        ([0.0012, 0.00003, 0.007], "0.00003 to 0.00700"),
        ([0.5, 0.49998, 0.50002], "0.49998 to 0.50002"),
    ],
)
def test_rounding_hides_nothing_that_matters(numbers, text):
    assert as_text(*numbers) == text


@pytest.mark.parametrize("labels", [["ep", "joint_map_coop"], ["long " * 50, "方法" * 40]])
@pytest.mark.parametrize("own", [0, 12])
@pytest.mark.parametrize(
    "sweep",
    [
        {},
        {"num_antennas": [8, 16], "pilot_length": [4]},
        {f"a_long_key_{k}": ["x" * 150] for k in range(9)},
    ],
)
def test_it_fits_100_columns_and_shows_or_names_every_measure(labels, own, sweep):
    columns = [Column(f"m{k}", "", "linear", None, f"m{k} " + "wide " * k) for k in range(own)]
    figures = dict.fromkeys([one.name for one in (*MEASURES, *columns)], 1.2345e-7)
    figures |= {"target_false_alarm_rate": 1e-5, "stopped": "errors"}
    results = study(labels, sweep, more=lambda *_: figures, columns=columns, notes=["note " * 70])
    text = str(results)
    assert max(map(text_width, text.splitlines())) <= 100
    assert html.unescape(results._repr_html_()) == f"<pre>{text}</pre>"
    table, _, left_out = text.partition("Also in the rows")
    assert all(f"m{k} " in table for k in range(own)) and "stopped" in table and "ms/block" in table
    for one in MEASURES:
        assert not one.heading or one.heading.format_map(figures) in table or one.name in left_out
    assert all(name.replace(" ", "") in "".join(table.split()) for name in (*labels, *sweep))


def test_a_detector_s_repeated_figures_are_printed_once():
    results = study(["mine", "ep"], {"mine.damping": [0, 0.5]})
    rows = [(row["detector"], row["mine.damping"]) for row in cells(results)]
    assert rows == [("mine", "0"), ("ep", "any"), ("mine", "0.5")]


def test_why_it_stopped_is_shown_when_there_is_something_to_tell():
    def printed(why, **options):
        return cells(study(["ep"], more=lambda *_: {"stopped": why}, **options))[0].get("stopped")

    assert printed("blocks") is None and printed("time") == "time"
    assert printed("blocks", notes=["target_errors=100 was not reached."]) == "blocks"


def test_convergence_is_told_only_where_it_is_known():
    results = study(["mine", "amp"], more=lambda k, _: {"converged": 0.5 if k == "amp" else None})
    assert "amp converged in only 50%" in str(results) and "100%" not in str(results)

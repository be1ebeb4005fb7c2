"""`gfd plot` and `gfd table`."""

import re
from pathlib import Path

import pytest
from helpers import TINY


@pytest.fixture
def study(gfd, no_plots):
    detectors = 'detectors=[joint_ml,{name:joint_map,label:"MAP, mine"}]'
    assert gfd("evaluate", *TINY, detectors, "realizations=9", "output_dir=study")[0] == 0


def test_a_study_gives_a_column_wide_pdf_and_a_table(gfd, study):
    status, output, _ = gfd("plot", "study", "--size", "column", "--detectors", "MAP, mine")
    pdf = Path(output.strip()).read_bytes()
    assert (status, output) == (0, "study-roc.pdf\n")
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf) and b"FontFile2" in pdf and b"Type3" not in pdf

    chosen = "--detectors", "genie,joint-ml", "--columns", "miss", "time", "--no-intervals"
    printed = gfd("table", "study", *chosen)[1]
    starts = [line.partition(" &")[0] for line in printed.splitlines() if "&" in line]
    assert starts == ["Detector", "Genie bound", "Joint ML"] and "Miss rate & Time" in printed
    assert gfd("table", "study", *chosen, "-o", "t.tex")[0] == 0
    assert Path("t.tex").read_text() == printed

    for command, flag, value, message in [
        ("plot", "--detectors", "amp", "Choose from ['joint_ml', "),
        ("plot", "--metric", "errors", "one of error_probability, "),
        ("plot", "--metric", "nmse", "channels=true"),
        ("plot", "--kind", "sweep", "one of 'roc', "),
        ("plot", "--output", "a.jpg", ".pdf, .png, .svg"),
        ("table", "--columns", "speed", "one of error_probability, "),
    ]:
        status, _, errors = gfd(command, "study", flag, value)
        assert status == 2 and message in errors and errors.count("\n") == 1


def test_the_folder_of_several_sweeps_is_drawn_as_one(gfd, no_plots, monkeypatch):
    drawn = []
    monkeypatch.setattr("gfd_torch.reporting.style.write", lambda figure, _: drawn.append(figure))
    sweeps = "sweeps=[{field:pilot_length,values:[4]},{field:num_antennas,values:[4]}]"
    gfd("evaluate", *TINY, sweeps, "detectors=[joint_ml]", "realizations=2", "output_dir=out")
    assert gfd("plot", "out", "--size", "page", "--format", "svg")[1] == "out-sweep.svg\n"
    assert [axes.get_xlabel() for axes in drawn[-1].axes] == ["Pilot length $L$", "Antennas $M$"]
    assert "A table shows one sweep" in gfd("table", "out")[2]

"""`gfd plot` and `gfd table`."""

import re
from pathlib import Path

import made_up
import pytest
from helpers import TINY

from gfd_torch.runs import RunFolder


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
        ("plot", "--metric", "speed", "one of error_probability, "),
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


def test_a_grid_is_sliced_by_its_keys(gfd, monkeypatch):
    drawn = []
    monkeypatch.setattr("gfd_torch.reporting.style.write", lambda figure, _: drawn.append(figure))
    sweep = {"snr_db": [-5, 0.5], "pilots": ["qpsk", "a, b"], "adc_bits": [1, 2, None]}
    made_up.study(["ep"], sweep).write_tables("grid")
    keys = [[key] for key in sweep]
    RunFolder("grid").write(Path("grid"), {}, measure="errors", keys=keys)

    assert gfd("plot", "grid", "--y", "adc_bits", "--at", "pilots=a, b")[1] == "grid-heatmap.pdf\n"
    assert gfd("plot", "grid", "--value", "-5", "--x", "pilots", "--at", "adc_bits=null,2")[0] == 0
    assert made_up.legend(drawn[-1]) == ["EP, ADC bits = 2", "EP, ADC bits = none"]
    printed = gfd("table", "grid", "--x", "adc_bits", "--at", "snr_db=0.5", "pilots=qpsk")[1]
    assert r"Detector & $1$ & $2$ & none \\" in printed and printed.count("EP") == 1
    assert "KEY=VALUE" in gfd("table", "grid", "--at", "pilots")[2]


def test_a_label_in_a_config_file_may_hold_mathematics_in_braces(gfd, no_plots):
    label = r"${\rm ML}$ (ours)"
    Path("a.yaml").write_text(
        f"detectors: [{{name: joint_ml, label: '{label}'}}]\nname: s${{seed}}"
    )
    status, output, errors = gfd("evaluate", *TINY, "--config", "a.yaml", "realizations=2")
    assert status == 0 and label in output, errors
    assert f"{label} &" in gfd("table", *Path("outputs").glob("s0-*"))[1]

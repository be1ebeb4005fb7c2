"""Signal models and scenario parts in studies, files and commands."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, by_label, read_rows, shipped_scenarios, small
from scipy.io import savemat

import gfd_torch
from gfd_torch.cli import findings
from gfd_torch.cli.objects import scenario_from
from gfd_torch.signals.combined import built_in_keys

pytestmark = pytest.mark.usefixtures("no_plots")

SIZES = ["num_devices=12", "pilot_length=16", "num_antennas=24", "activity.p=0.2", "snr_db=0"]
CELL = [*SIZES, "interferer_density=0"]
CHOICE = small(signal=gfd_torch.PilotChoice(2), interferer_density=0, snr_db=5, pilot_length=16)


@pytest.mark.parametrize("name", shipped_scenarios())
def test_a_preset_is_the_same_in_python_and_in_each_command(gfd, name):
    from omegaconf import OmegaConf

    composed = OmegaConf.create(gfd("evaluate", f"scenario={name}", "--cfg", "job")[1])
    preset = gfd_torch.Scenario.preset(name)
    assert scenario_from(OmegaConf.to_container(composed.scenario)) == preset
    assert gfd("simulate", "b.npz", f"scenario={name}", "--blocks", 1)[0] == 0
    np.testing.assert_array_equal(np.load("b.npz")["y"], preset.sample(1).y)


@pytest.mark.parametrize("suffix", ["mat", "npz"])
@pytest.mark.parametrize(
    "words",
    [
        ["signal.max_delay=2", "signal.max_offset=0.2", "signal.choices=2"],
        ["signal.tap_powers=[0.5,0.5]", "adc_bits=4"],
        [
            "signal.rician_factor=2",
            "signal.rician_phase=unknown",
            "layout.kind=cell_free",
            "layout.num_aps=2",
        ],
    ],
)
def test_a_simulated_file_brings_its_model_to_detect_and_to_a_study(gfd, words, suffix):
    file, several = f"b.{suffix}", ["--cooperative"] * ("layout.num_aps=2" in words)
    assert gfd("simulate", file, "--blocks", 5, *CELL, *words)[0] == 0
    status, output, errors = gfd("detect", file, "--detector", "joint-map", "-o", "f.csv", *several)
    assert status == 0 and "Signal model" in output and "warning" not in errors, errors
    assert float(output.split("error probability ")[1].split(";")[0]) < 0.02
    assert ("delay" in read_rows("f.csv")[0]) == ("signal.max_delay=2" in words)
    rows = []
    for source in ([f"data={file}"], [f"scenario.{word}" for word in (*CELL, *words)]):
        folder = f"output_dir=out{len(rows)}"
        assert gfd("evaluate", *source, "detectors=[joint_ml]", "realizations=4", folder)[0] == 0
        (row,) = read_rows(f"out{len(rows)}/results.csv")  # and no genie
        rows.append((row["errors"], row["threshold"]))
    assert rows[0] == rows[1]
    assert "does not support" in gfd("detect", file, "--detector", "nnls", *several)[2]


def test_flags_give_a_users_file_its_model(gfd):
    signal = [gfd_torch.Asynchronous(2), gfd_torch.PilotChoice(2)]
    batch = small(signal=signal, interferer_density=0, snr_db=5, pilot_length=16).sample(1, 1)
    arrays = {name: np.asarray(value).squeeze() for name, value in batch._asdict().items()}
    savemat("b.mat", arrays | {"choice": batch.choice[0].numpy() + 1})
    assert "--max-delay" in gfd("detect", "b.mat")[2]
    _, output, _ = gfd("detect", "b.mat", "--max-delay", 2, "--choices", 2, "--count-from", 1)
    on = batch.activity[0]
    assert f"delay: {' '.join(map(str, batch.delay[0, on].tolist()))}\n" in output
    assert f"choice: {' '.join(map(str, (batch.choice[0, on] + 1).tolist()))}\n" in output
    assert "error probability 0.00000" in output


def test_a_wrong_choice_is_an_error(empty_folder):
    layer = gfd_torch.CovarianceML(signal=CHOICE.signal)

    def contrary(*inputs):
        return (found := layer(*inputs))._replace(choice=1 - found.choice)

    def by_pilot(y, pilots, gains, noise_power):
        return gfd_torch.CovarianceML()(y, pilots, gains.repeat_interleave(2, -1), noise_power)[0]

    with pytest.warns(gfd_torch.DataWarning, match="contrary"):
        rows = by_label(gfd_torch.compare([layer, contrary, by_pilot], CHOICE, realizations=20))
    assert rows["covariance_ml"]["errors"] == rows["by_pilot"]["errors"] == 0
    assert rows["contrary"]["errors"] == CHOICE.sample(20).activity.sum()
    with pytest.raises(gfd_torch.DetectorError, match="which pilot"):
        gfd_torch.compare([lambda *inputs: layer(*inputs).activity], CHOICE, realizations=2)


def test_named_detectors_are_told_the_model_unless_asked_otherwise():
    scenario = small(interferer_density=0, snr_db=0, pilot_length=16)
    detectors = {"aware": "covariance_ml", "unaware": gfd_torch.CovarianceML()}
    results = gfd_torch.compare(
        detectors, scenario, realizations=30, sweep={"signal.max_delay": [0, 3]}
    )
    errors = {(row["detector"], row["value"]): row["errors"] for row in results.rows}
    assert (
        errors["aware", 0] == errors["unaware", 0]
        and 10 * errors["aware", 3] < errors["unaware", 3]
    )
    assert "unaware is not told" in str(results) and ("genie", 3) not in errors
    with pytest.raises(ValueError, match=r"AMP does not support Rician.*signal=None"):
        gfd_torch.compare(["amp"], small(signal=gfd_torch.Rician(1)))


def test_a_function_that_names_line_of_sight_gets_it():
    scenario = small(signal=gfd_torch.Rician(4), interferer_density=0, snr_db=-10)

    def coherent(y, pilots, gains, noise_power, line_of_sight):
        return np.sum((pilots.conj().T @ y) * line_of_sight.conj(), axis=1).real

    data = gfd_torch.Data(lambda n, seed: scenario.sample(n, seed), signal=scenario.signal)
    for source in (scenario, data):
        assert (
            gfd_torch.compare([coherent], source, realizations=20).rows[0]["error_probability"]
            < 0.05
        )


def test_own_network_trains_under_delays_and_keeps_its_scenario(empty_folder):
    class Net(torch.nn.Linear):
        def forward(self, y, pilots, gains, noise_power):
            seen = (pilots.mH @ y[:, :-1]).abs().square().mean(-1, keepdim=True) / noise_power
            return super().forward(seen.log())[..., 0].sigmoid()

    scenario = gfd_torch.Scenario.preset(
        "disc", num_devices=110, pilot_length=6, signal=gfd_torch.Asynchronous(1)
    )
    gfd_torch.fit(
        Net(1, 1), scenario, max_epochs=1, steps_per_epoch=2, validation_blocks=4, output_dir="run"
    )
    loaded = gfd_torch.load_detector("run/detector.npz", Net(1, 1))
    assert (
        loaded.scenario == scenario and gfd_torch.compare([loaded], scenario, realizations=2).rows
    )


def test_positions_fading_and_sweeps_over_parts_from_the_shell(gfd):
    np.savez(
        "site.npz", devices=np.random.default_rng(0).uniform(5, 90, (12, 2)), aps=[[0, 0], [99, 99]]
    )
    Path("mine.py").write_text(
        "def fading(rng, count, antennas):\n    return rng.normal(size=(count, antennas))\n"
    )
    keys = [
        "layout.kind=positions",
        "layout.devices=site.npz",
        "layout.aps=site.npz",
        "fading.function=mine.py:fading",
    ]
    words = [f"scenario.{key}" for key in (*CELL[:-2], CELL[-1], *keys, "link_budget.slope_db=30")]
    words += ["detectors=[joint_ml]", "realizations=20", "output_dir=out"]
    status, _, errors = gfd(
        "evaluate", *words, "sweep.field=link_budget.transmit_dbm", "sweep.values=[-40,0]"
    )
    weak, strong = read_rows("out/results.csv")
    assert status == 0 and weak["aps"] == "2" and int(weak["errors"]) > int(strong["errors"]), (
        errors
    )
    Path("mine.py").write_text(
        "def fading(rng, count, antennas):\n    return rng.random((count, antennas))\n"
    )
    assert (
        "fading was"
        in gfd("evaluate", *words, "sweep.field=link_budget.transmit_dbm", "sweep.values=[-40,0]")[
            2
        ]
    )


def test_a_scenario_file_from_the_first_release_still_runs(gfd):
    from helpers import DATA

    released = json.loads((DATA / "study_v1/run.json").read_text())["config"]["scenario"]
    Path("mine/scenario").mkdir(parents=True)
    Path("mine/scenario/old.yaml").write_text(json.dumps(released))
    words = "scenario=old", "detectors=[joint_ml]", "realizations=2", "--config-dir=mine"
    assert gfd("evaluate", *words)[0] == 0


OWN_MODEL = """
import dataclasses, torch, gfd_torch as gfd

@dataclasses.dataclass
class Late(gfd.SignalModel):
    lag: int = 1
    inputs = {"lengths": ("N", float)}

    def candidates(self, pilots):
        shifts = (0, 0, 0, self.lag), (0, 0, self.lag, 0)
        return torch.stack([torch.nn.functional.pad(pilots, shift) for shift in shifts], -1)

    def draw(self, run):
        return {"lengths": run.uniform("lengths", (run.sizes["J"], run.sizes["N"]))}
"""


def test_a_model_of_ones_own_in_commands_and_files(gfd):
    Path("mine.py").write_text(OWN_MODEL)
    model, study = "signal.model=mine.py:Late", ["detectors=[joint_ml]", "realizations=4"]
    status, _, errors = gfd("simulate", "b.npz", *CELL, model)
    assert status and "cannot hold the code of Late(lag=1)" in errors and not Path("b.npz").exists()
    words = [f"scenario.{word}" for word in (*CELL, model)]
    assert gfd("evaluate", *words, "+scenario.signal.lag=3", *study, "output_dir=a")[0] == 0

    config = json.loads(Path("a/run.json").read_text())["config"]
    batch = scenario_from(config["scenario"]).sample(5)
    assert batch.y.shape == (5, 19, 24)
    np.savez("b.npz", **{key: np.asarray(value) for key, value in batch.as_dict().items()})
    words = ["data=b.npz", f"data.{model}", "+data.signal.lag=3"]
    assert gfd("evaluate", *words, *study, "output_dir=b")[0] == 0
    simulated, stored = (read_rows(f"{folder}/results.csv")[0] for folder in "ab")
    assert (simulated["errors"], simulated["threshold"]) == (stored["errors"], stored["threshold"])

    flags = ["--signal", "model=mine.py:Late", "--signal", "lag=3"]
    status, output, errors = gfd(
        "detect", "b.npz", *flags, "--detector", "joint-map", "-o", "f.npz"
    )
    assert status == 0 and "Late(lag=3)" in output and "lengths" in output, errors
    found = np.load("f.npz")["candidate"]
    np.testing.assert_array_equal(found[batch.activity], batch.candidate[batch.activity])
    assert "do not fit together" in gfd("detect", "b.npz", *flags[:2])[2]
    assert "lags" in gfd("detect", "b.npz", *flags[:3], "lags=3")[2]


def test_every_key_of_a_built_in_model_is_explained_in_the_configs():
    for path in ("scenario/paper.yaml", "own_data.yaml"):
        text = (ROOT / "configs" / path).read_text()
        assert [key for key in built_in_keys() if f" {key}: null" not in text] == []


def test_a_small_error_rate_is_not_printed_as_zero():
    labels = np.zeros((1000, 500))
    labels[0, 0] = 1
    assert "error probability 2.0e-06;" in findings.score(labels > 1, labels)


def test_a_simulated_deployment_is_drawn_in_a_new_folder(gfd):
    status, _, errors = gfd("simulate", "b.npz", *CELL, "--blocks", 1, "--plot", "new/map.png")
    assert status == 0, errors
    assert Path("new/map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "cure"),
    [
        ("joint-ml-coop", "serves several APs: pass --cooperative"),
        ("joint_map_coop", "serves several APs: pass --cooperative"),
        ("universal_coop", "serves several APs: pass --cooperative"),
        ("nnls_coop", "no cooperative form"),
    ],
)
def test_a_cooperative_detector_on_one_ap_s_file_is_refused_for_the_true_cause(gfd, name, cure):
    gfd("simulate", "b.npz", *CELL, "--blocks", 1)
    status, _, errors = gfd("detect", "b.npz", "--detector", name)
    assert status == 2 and cure in errors


def test_each_flag_for_the_devices_prior_serves_alone_and_the_two_are_refused_together(gfd):
    gfd("simulate", "b.npz", *CELL, "--blocks", 1)
    detect = "detect", "b.npz", "--detector", "joint-map"
    groups, pairs = ("--group-size", 2), ("--correlation", 0.5)
    for flags in (), groups, pairs:
        status, output, _ = gfd(*detect, *flags)
        assert status == 0 and ("wake independently." in output) == (not flags)
    assert "--group-size and --correlation are two priors" in gfd(*detect, *groups, *pairs)[2]

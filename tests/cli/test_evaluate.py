"""`gfd evaluate`: its numbers, its resuming and sharding, and its configs."""

import json
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import ROOT, TINY, experiments, read_rows, torchrun

import gfd_torch
from gfd_torch.evaluation.metrics import ErrorProbability

STUDY = [
    *TINY,
    "scenario.activity.p=0.2",
    "scenario.neighbour_devices=3",
    "detectors=[joint_map,ep,joint_ml_coop]",
]
SMALL = {
    "disc": ["scenario.activity.count=3"],
    "crowded": ["scenario.activity.count=3"],
    "cell_free": ["scenario.layout.num_aps=5"],
    "wrong_model": ["detectors=[{name:covariance_ml,signal:null},{name:amp,signal:null}]"],
}
SWEEP = ["sweep.field=num_antennas", "sweep.values=[8,16]"]


def counts(folder):
    rows = read_rows(f"{folder}/results.csv")
    return [row | {"ms_per_block": None} for row in rows], read_rows(f"{folder}/curves.csv")


def test_results_are_what_the_metrics_give(gfd, tmp_path):
    status, output, _ = gfd(
        "evaluate",
        *STUDY,
        "realizations=4e1",
        "seed=3",
        "channels=true",
        "output_dir=résultats (1)",
    )
    folder = tmp_path / "résultats (1)"
    rows = {row["detector"]: row for row in read_rows(folder / "results.csv")}
    assert status == 0 and list(rows) == ["joint_map", "ep", "joint_ml_coop", "genie", "genie_coop"]
    scenario = gfd_torch.Scenario(
        num_devices=20, pilot_length=8, num_antennas=16, activity=gfd_torch.IndependentPrior(0.2)
    )
    detector = gfd_torch.JointMAP(scenario.activity, scenario.interference_prior())

    def score(metric, batch):
        return [x.item() for x in metric(detector(*batch[:4]).activity, batch.activity)]

    test, row = scenario.sample(40, seed=3), rows["joint_map"]
    reported = [float(row[key]) for key in ("error_probability", "ci_low", "ci_high", "threshold")]
    assert reported == pytest.approx(score(ErrorProbability(), test))
    # The held-out threshold is the middle of the best range on the tuning blocks.
    tuning, chosen = scenario.sample(10, seed=3, split="tune"), float(row["held_out_threshold"])
    assert score(ErrorProbability(chosen), tuning)[0] == score(ErrorProbability(), tuning)[0]
    seen = detector(*tuning[:4]).activity
    assert chosen == pytest.approx((seen[seen < chosen].max() + seen[seen > chosen].min()) / 2)
    assert float(row["held_out_error"]) == pytest.approx(score(ErrorProbability(chosen), test)[0])
    assert rows["genie"]["threshold"] == "0.5"
    assert 0 < float(rows["genie"]["nmse"]) < float(row["nmse"]) < 1
    first = read_rows(folder / "differences.csv")[0]
    assert float(first["difference"]) == pytest.approx(
        float(rows["ep"]["error_probability"]) - reported[0]
    )
    assert (
        "joint_map" in output
        and "torch" in json.loads((folder / "run.json").read_text())["versions"]
    )
    (folder / "roc.pdf").unlink()
    assert gfd("plot", folder)[0] == 0 and (folder / "roc.pdf").exists()


@pytest.mark.parametrize("target", ["null", 60])
def test_counts_do_not_depend_on_the_batch_size(gfd, no_plots, target):
    for size in (3, 64):
        gfd(
            "evaluate",
            *STUDY,
            *SWEEP,
            "realizations=90",
            f"target_errors={target}",
            f"batch_size={size}",
            f"output_dir={size}",
        )
    assert counts(3) == counts(64)
    rows = [row for row in counts(3)[0] if "genie" not in row["detector"]]
    if target == 60:
        assert int(rows[0]["blocks"]) < 90
        assert all(int(row["errors"]) >= 60 or row["blocks"] == "90" for row in rows)


def test_two_processes_and_a_killed_run_give_the_straight_counts(gfd, no_plots, tmp_path):
    words = [*STUDY, *SWEEP, "realizations=61", "cooperative_realizations=21", "batch_size=2"]
    script = str(ROOT / "train/evaluate.py")
    gfd("evaluate", *words, "output_dir=straight")
    torchrun(script, *words, "output_dir=two")
    with subprocess.Popen([sys.executable, script, *words, "output_dir=killed"]) as process:
        while not (tmp_path / "killed/blocks/point0.npz").exists() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert not (tmp_path / "killed/blocks/point1.npz").exists()
    assert "another config (seed was 0" in gfd("evaluate", *words, "output_dir=killed", "seed=1")[2]
    gfd("evaluate", *words, "output_dir=killed")
    assert counts("straight") == counts("two") == counts("killed")


def test_no_errors_shows_a_bound_and_a_skipped_point_is_absent(gfd):
    easy = ["scenario.interferer_density=0", "scenario.power_control=1", "detectors=[joint_ml,ep]"]
    sweep = ["sweep.field=num_antennas", "sweep.values=[300,400]", "+sweep.only.ep=[400]"]
    _, output, _ = gfd("evaluate", *TINY, *easy, *sweep, "realizations=5", "output_dir=out")
    rows = read_rows("out/results.csv")
    assert [row["value"] for row in rows if row["detector"] == "ep"] == ["400"]
    assert rows[0]["errors"] == "0" and float(rows[0]["ci_high"]) > 0 and "< 3.6e-02" in output


@pytest.mark.parametrize("experiment", experiments("evaluate"))
def test_every_experiment_runs(gfd, experiment, tmp_path, monkeypatch):
    """Each plot is drawn in full, but saved only once, and small: that is most of the time."""
    from matplotlib.figure import Figure

    save = Figure.savefig

    def cheaply(figure, path, **_):
        figure.set_layout_engine("none")
        save(figure, path, dpi=10) if path.suffix == ".png" else path.touch()

    monkeypatch.setattr(Figure, "savefig", cheaply)
    status, _, errors = gfd(
        "evaluate",
        f"experiment={experiment}",
        *TINY,
        *SMALL.get(experiment, ["scenario.neighbour_devices=20"]),
        "realizations=2",
        "output_dir=out",
    )
    assert status == 0, errors
    assert read_rows(next(tmp_path.glob("out/**/results.csv"))) and list(tmp_path.glob("out/*.png"))


def test_own_pilots_from_a_file(gfd, no_plots):
    np.savez("p.npz", pilots=np.eye(20) * 20)
    words = ["scenario.num_devices=20", "scenario.pilot_length=20", "scenario.pilots=p.npz"]
    assert (
        gfd("evaluate", *words, "detectors=[joint_map]", "realizations=9", "output_dir=out")[0] == 0
    )
    assert read_rows("out/results.csv")[0]["errors"] == "0"


def test_multirun_keeps_its_jobs_apart(gfd, no_plots):
    assert (
        gfd(
            "evaluate",
            "--multirun",
            *TINY,
            "detectors=[joint_ml]",
            "realizations=9",
            "seed=0,1",
            "output_dir=out",
        )[0]
        == 0
    )
    assert counts("out/0") != counts("out/1")


def test_the_slurm_config_composes(gfd):
    status, output, _ = gfd("evaluate", "hydra/launcher=slurm", "--cfg", "hydra")
    assert status == 0 and "SlurmLauncher" in output and "cpus_per_task: 8" in output


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_yaml_files_as_editors_save_them(gfd, no_plots, tmp_path, encoding):
    text = (
        "# réglages\nrealizations: 50\ndetectors: [joint-ml]\nscenario:\n  "
        "interferer_density: 1e-5\n"
    )
    (tmp_path / "my study.yaml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert (
        gfd("evaluate", "--config", "my study.yaml", *TINY, "realizations=3", "output_dir=out")[0]
        == 0
    )
    config = json.loads((tmp_path / "out/run.json").read_text())["config"]
    assert (config["realizations"], config["scenario"]["interferer_density"]) == (3, 1e-5)


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("scenario.pilot_lenght=3", "Did you mean `scenario.pilot_length`"),
        ("num_antennas=3", "Did you mean `scenario.num_antennas`"),
        ("+realisations=3", "Did you mean `realizations`"),
        ("experiment=antenas", "antennas"),
        ("experiment=short_pilots", "not for `gfd evaluate`"),
        ("realizations=many", "`realizations`"),
        ("realizations=1e12", "`realizations`"),
        ("detectors=[joint_mapp]", "no detector 'joint_mapp'"),
        ("detectors=[nnls_coop]", "no cooperative form"),
        ("detectors=[{name:ep,speed:1}]", "no option `speed`"),
        ("detectors=[ep", "cannot be read"),
        ("device=gpu", "`device`"),
        ("scenario.path_loss_exponent=2", "infinite"),
        ("scenario.activity=0.1", "scenario.activity"),
        ("sweep.field=antennas", "`sweep.field`"),
        ("--config=bad.yaml", "line 2"),
        ("--config=misspelt.yaml", "Did you mean `seed`"),
        ("--config=absent.yaml", "--config"),
        ("--config=empty.yaml", "sets nothing"),
        ("device=cuda:99", "Torch 2"),
        ("detectors=[absent.py:mine]", "absent.py cannot be imported"),
        ("detectors=[json:mine]", "json has no `mine`"),
        ("data=absent.mat", "no file absent.mat"),
    ],
)
def test_a_mistake_gets_one_line(gfd, tmp_path, word, message):
    (tmp_path / "bad.yaml").write_text("scenario:\n\tnum_devices: 3\n")
    (tmp_path / "misspelt.yaml").write_text("sead: 3\n")
    (tmp_path / "empty.yaml").write_text("# realizations: 3\n")
    status, _, errors = gfd("evaluate", word)
    assert status == 2 and message in errors and errors.count("\n") == 1
    assert not (tmp_path / "outputs").exists()

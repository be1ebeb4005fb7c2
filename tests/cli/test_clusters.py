"""Training as clusters run it: in sweeps, with workers, under SLURM's variables, and cut short."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from helpers import ROOT, TINY
from lightning.fabric.plugins.environments.lightning import find_free_network_port

from gfd_torch import load_detector
from gfd_torch.training import DetectorTask

FIT = [
    "fit",
    *TINY,
    "scenario.activity.p=0.2",
    "data.batch_size=4",
    "data.steps_per_epoch=3",
    "data.validation_blocks=8",
    "trainer.enable_progress_bar=false",
    "test_blocks=0",
]
COMMAND = [sys.executable, str(ROOT / "train/fit.py"), *FIT[1:]]
BATCH_SCRIPT = {
    "SLURM_JOB_NAME": "job",
    "SLURM_JOB_ID": "1",
    "SLURM_NODELIST": "127.0.0.1",
    **dict.fromkeys(["SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"], "0"),
}

pytestmark = pytest.mark.usefixtures("empty_folder")


def test_workers_resume_on_new_blocks(gfd, monkeypatch):
    seen = []
    monkeypatch.setattr(
        DetectorTask, "on_train_batch_start", lambda _, b, __: seen.extend(b.y[:, 0, 0].tolist())
    )
    gfd(*FIT, "trainer.max_epochs=3", "output_dir=straight")
    for epochs in (1, 2, 3):
        assert gfd(*FIT, "data.workers=1", f"trainer.max_epochs={epochs}", "output_dir=out")[0] == 0
        checkpoint = torch.load("out/checkpoints/last.ckpt", weights_only=True)
        if epochs == 1:  # as the first release wrote it, without the stream's position
            checkpoint.pop("BlockStream", None)
            torch.save(checkpoint, "out/checkpoints/last.ckpt")
    assert seen[:36] == seen[36:] and len(set(seen)) == 36


def test_a_sweep_over_the_trainer_keeps_its_jobs_apart(gfd):
    assert (
        gfd(*FIT, "--multirun", "trainer.max_epochs=1", "trainer.gradient_clip_val=0.5,1e-12")[0]
        == 0
    )
    first, second = map(load_detector, Path("outputs").glob("*/detector.npz"))
    assert not torch.equal(first.tuning, second.tuning)


def test_a_moved_run_resumes_and_keeps_its_best_epoch(gfd, monkeypatch):
    gfd(*FIT, "trainer.max_epochs=1", "output_dir=first")
    best = load_detector("first/detector.npz")
    shutil.move("first", "moved")
    step = DetectorTask.training_step
    monkeypatch.setattr(DetectorTask, "training_step", lambda *given: -step(*given))  # it unlearns
    for epochs in (1, 3):
        assert gfd(*FIT, f"trainer.max_epochs={epochs}", "output_dir=moved")[::2] == (0, "")
        kept = load_detector("moved/detector.npz")
        assert torch.equal(kept.tuning, best.tuning) and kept.threshold == best.threshold
    assert torch.load("moved/checkpoints/last.ckpt", weights_only=True)["global_step"] == 9


@pytest.mark.skipif(os.name == "nt", reason="needs SIGTERM")
@pytest.mark.parametrize("trainer", ["cpu", "ddp_cpu"])
def test_sigterm_is_a_failure_with_a_message(trainer):
    words = [f"trainer={trainer}", "trainer.max_epochs=9999", "patience=null", "output_dir=out"]
    with subprocess.Popen([*COMMAND, *words], stderr=subprocess.PIPE, text=True) as process:
        while not Path("out/checkpoints/last.ckpt").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == 143 and "stopped by SIGTERM" in errors


def test_a_batch_script_with_many_tasks_trains_in_one(gfd, monkeypatch):
    for key, value in (BATCH_SCRIPT | {"SLURM_NTASKS": "8"}).items():
        monkeypatch.setenv(key, value)
    assert gfd(*FIT, "trainer.max_epochs=1", "output_dir=out")[0] == 0
    assert "srun" in gfd(*FIT, "trainer.num_nodes=2")[2]
    monkeypatch.setenv("SLURM_STEP_ID", "0")
    status, _, errors = gfd(*FIT)
    assert status == 2 and "srun started 8 tasks" in errors and errors.count("\n") == 1


@pytest.mark.parametrize("tasks", [1, 2])
def test_ddp_uses_both_devices_from_one_task_or_from_two(tasks):
    words = ["trainer=ddp_cpu", "trainer.max_epochs=1", "output_dir=out"]
    job = os.environ | BATCH_SCRIPT | {"SLURM_NTASKS": str(tasks), "SLURM_STEP_ID": "0"}
    job["MASTER_PORT"] = str(find_free_network_port())
    ranks = [dict.fromkeys(["SLURM_PROCID", "SLURM_LOCALID"], str(k)) for k in range(tasks)]
    processes = [subprocess.Popen([*COMMAND, *words], env=job | rank) for rank in ranks]
    assert [process.wait(200) for process in processes] == [0] * tasks
    assert load_detector("out/detector.npz").training_record["batch_size"] == 8


def test_a_mistake_in_a_submitted_job_comes_home_as_a_message():
    words = ["--multirun", "hydra/launcher=submitit_local", "data.batch_size=0"]
    done = subprocess.run([*COMMAND, *words], capture_output=True, text=True, timeout=200)
    assert done.returncode == 2 and done.stderr.count("\n") <= 2 and "`batch_size`" in done.stderr


def test_make_refuses_a_python_that_cannot_serve():
    Path("python").write_text(
        f"#!{sys.executable}\nimport sys\nsys.version_info = (3, 14, 0)\nexec(sys.argv[2])\n"
    )
    Path("python").chmod(0o755)
    for name in ("Makefile", "pyproject.toml"):
        shutil.copy(ROOT / name, name)
    done = subprocess.run(["make", "setup", "PYTHON=./python"], capture_output=True, text=True)
    assert done.returncode and "needs Python 3.11 to 3.13" in done.stderr

"""The wheel, the core-only install, and what an import costs."""

import subprocess
import sys
import tomllib
import zipfile

from hatchling.builders.wheel import WheelBuilder
from helpers import ROOT, TINY
from packaging.requirements import Requirement

import gfd_torch

EXTRAS = {
    "numba",
    "lightning",
    "hydra",
    "omegaconf",
    "yaml",
    "torchmetrics",
    "matplotlib",
    "h5py",
    "tqdm",
}


def python(code, folder):
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_imports_stay_light(tmp_path):
    code = f"""
import contextlib, sys
from gfd_torch.cli.main import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert "torch" not in sys.modules
import torch
before = set(sys.modules)
from gfd_torch import *
assert not {EXTRAS} & (set(sys.modules) - before)
"""
    assert "detect" in python(code, tmp_path).stdout


def test_no_torchmetrics_is_allowed_that_merges_metrics_of_different_thresholds():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    (allowed,) = [Requirement(one).specifier for one in extras["evaluate"] if "torchmetrics" in one]
    assert "1.6.1" not in allowed and "1.6.2" in allowed


def test_the_lazy_names_are_the_subpackages_names():
    from gfd_torch import detectors, learned, priors, simulation

    for package in (detectors, learned, priors, simulation):
        assert all(getattr(gfd_torch, name) is getattr(package, name) for name in package.__all__)
        assert set(package.__all__) <= set(gfd_torch.__all__) <= set(dir(gfd_torch))


def test_the_core_alone_works_and_commands_name_their_extra(tmp_path):
    code = f"""
import sys
sys.modules.update(dict.fromkeys({EXTRAS}))
from gfd_torch.cli.main import main
assert main(["simulate", "b.mat", "--blocks", "2"]) == 0
for detector in ("joint-map", "unrolled-cd"):
    assert main(["detect", "b.mat", "--detector", detector]) == 0
assert main(["fit"]) == main(["evaluate"]) == main(["simulate", "b.h5"]) == 2
"""
    errors = python(code, tmp_path).stderr
    assert all(f"gfd-torch[{extra}]" in errors for extra in ("train", "evaluate", "files"))


def test_the_wheel_carries_configs_and_weights(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path)
    code = f"""
import gfd_torch
from gfd_torch.cli.main import main
assert gfd_torch.__file__.startswith({str(tmp_path)!r}), gfd_torch.__file__
assert main(["evaluate", "detectors=[unrolled_cd]", "realizations=2", *{TINY}]) == 0
"""
    assert "unrolled_cd" in python(code, tmp_path).stdout

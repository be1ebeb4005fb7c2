"""Small scenarios, and the paper's mathematics in plain NumPy."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import gfd_torch as gfd

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
TINY = ["scenario.num_devices=20", "scenario.pilot_length=8", "scenario.num_antennas=16"]


def small(**changes):
    settings = {
        "cell_radius": 1,
        "interferer_density": 0.3,
        "activity": gfd.IndependentPrior(0.15),
        "num_devices": 20,
        "pilot_length": 9,
        "num_antennas": 24,
        "neighbour_devices": 2,
    }
    return gfd.Scenario(**settings | changes)


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def random_block(seed, aps=1, length=6, devices=12, antennas=16, decades=10):
    """y [J, L, M], pilots and gains [J, N], with noise 1 and interference 2."""
    rng = np.random.default_rng(seed)
    pilots, gains = gaussian(rng, length, devices), 10 ** rng.uniform(-1, 1, (aps, devices))
    gains[0, 0], gains[-1, -1] = 10.0 ** (decades - 1), 10.0 ** (decades - 2)
    active = np.arange(devices) < devices // 3
    channels = np.sqrt(gains * active)[..., None] * gaussian(rng, aps, devices, antennas)
    return pilots @ channels + np.sqrt(3) * gaussian(rng, aps, length, antennas), pilots, gains


def run(detector, y, pilots, gains, noise=1.0):
    """A detector's activity [N] and interference [J, L] on a block from `random_block`."""
    if not detector.cooperative:
        y, gains = y[0], None if gains is None else gains[0]
    found = detector(y, pilots, gains, noise)
    powers = torch.zeros(y.shape[:-1]) if found.interference is None else found.interference
    return found.activity.numpy(), powers.numpy().reshape(-1, len(pilots))


def likelihood_cost(y, pilots, gains, activity, powers, noise=1.0):
    """Σ_j log|Σ_j| + tr(Σ_j⁻¹ S_j), by a QR factor so that strong devices cost no digits."""
    total = 0.0
    for signal, gain, power in zip(y, gains, powers, strict=True):
        columns = np.c_[pilots * np.sqrt(gain * activity), np.diag(np.sqrt(power + noise))]
        root = np.linalg.qr(columns.conj().T, mode="r").conj().T
        total += 2 * np.log(np.abs(np.diag(root))).sum()
        total += np.linalg.norm(np.linalg.solve(root, signal)) ** 2 / signal.shape[1]
    return total


def read_rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def experiments(command):
    paths = sorted((ROOT / "configs" / "experiment").glob("*.yaml"))
    return [path.stem for path in paths if f"# gfd {command}:" in path.read_text()]


def shipped_scenarios():
    names = sorted(path.stem for path in (ROOT / "configs" / "scenario").glob("*.yaml"))
    return {name: gfd.Scenario.preset(name) for name in names}


def figures(results):
    """Every column but the time, by detector and point."""
    rows = getattr(results, "rows", results)
    return {(r["detector"], r["value"]): r | {"ms_per_block": None} for r in rows}


def by_label(results):
    return {row["detector"]: row for row in results.rows}


def torchrun(*words):
    from lightning.fabric.plugins.environments.lightning import find_free_network_port

    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={find_free_network_port()}"]
    subprocess.run([*launcher, *address, *words], check=True, timeout=200)

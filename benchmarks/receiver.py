"""The whole receiver on one thread.

Usage: python benchmarks/receiver.py [speed] [errors] [unequal] [calibration] [--blocks=N]

speed:       Twelve rounds on the true activity, against a plain NumPy version.
errors:      NMSE and bit error rate with equal gains, in three settings.
unequal:     The same in the paper's scenario and on `disc`.
calibration: How often bits are wrong, against what their log-likelihood ratios say.
"""

import os
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads

import numpy_receiver
import torch
from measure import seconds

import gfd_torch as gfd
from gfd_torch.reporting.tables import aligned

PAYLOAD, ROUNDS = gfd.Payload(50, "qpsk"), 12
Rows = Iterator[dict[str, str]]
EQUAL = {
    f"{snr_db} dB, L={length}, M={antennas}": gfd.Scenario.preset(
        "short_pilots",
        num_devices=200,
        snr_db=snr_db,
        pilot_length=length,
        num_antennas=antennas,
        payload=PAYLOAD,
    )
    for snr_db, length, antennas in ((-10, 24, 64), (0, 30, 32), (0, 18, 32))
}
UNEQUAL = {name: gfd.Scenario.preset(name, payload=PAYLOAD) for name in ("paper", "disc")}


def looped(batch: Any) -> list[Any]:
    scale, gain = batch.noise_power**-0.5, batch.gains[0, 0].item() / batch.noise_power
    blocks = (batch.y * scale, batch.y_data * scale, batch.pilots, batch.activity)
    return [
        numpy_receiver.aided(y, y_data, pilots[:, active], gain, ROUNDS)
        for y, y_data, pilots, active in zip(*(part.numpy() for part in blocks), strict=True)
    ]


def speed(blocks: int = 64) -> Rows:
    for name, scenario in EQUAL.items():
        batch, prior = scenario.sample(blocks), scenario.interference_prior()
        assert batch.bits is not None and batch.y_data is not None
        plain, sent = seconds(partial(looped, batch), 2), batch.bits[batch.activity]
        soft = torch.cat([torch.from_numpy(symbols).T for _, symbols in looped(batch)])
        row = {"setting": name, "NumPy ms": f"{1e3 * plain / blocks:.1f}"}
        row["its BER"] = (
            f"{((torch.view_as_real(soft).flatten(1) < 0) != sent).double().mean():.4f}"
        )
        for label, correct in (("fixed set", False), ("correcting", True)):
            receiver = gfd.Receiver(
                None, PAYLOAD, ROUNDS, correct=correct, interference_prior=prior
            )
            call = partial(
                receiver.receive, batch.activity.double(), *batch[:4], y_data=batch.y_data
            )
            taken = seconds(call)
            row[f"{label}: ms"] = f"{1e3 * taken / blocks:.1f} ({plain / taken:.1f}×)"
            if not correct:
                row["BER"] = f"{(call().bits[batch.activity] != sent).double().mean():.4f}"
        yield row


def _studies(detectors: dict[str, Any], scenarios: dict[str, Any], blocks: int) -> Rows:
    """Each cell has the NMSE in dB, the bit error rate and the held-out activity error."""
    table: dict[str, dict[str, str]] = {}
    for name, scenario in scenarios.items():
        found = gfd.compare(detectors, scenario, realizations=blocks, channels=True, progress=False)
        for row in found.rows:
            cell = f"{row['nmse_db']:.1f}, {row['ber']:.3g}, {row['held_out_error']:.2g}"
            table.setdefault(row["detector"], {"detector": row["detector"]})[name] = cell
    yield from table.values()


def somp_told_the_count(y: Any, pilots: Any, noise_power: Any, activity: Any) -> Any:
    count = min(max(int(activity.sum()), 1), len(pilots))
    return gfd.SOMP(count)(y, pilots, None, noise_power, channels=True).channels.any(-1).double()


def errors(blocks: int = 500) -> Rows:
    detectors = {
        "SOMP, told K": gfd.Method(somp_told_the_count, threshold=0.5, batched=False),
        "ML at 0.45": gfd.Method("covariance_ml", threshold=0.45),
        "Gibbs": gfd.Method("gibbs", threshold=0.5),
        "Gibbs, aided, fixed set": gfd.Receiver(
            "gibbs", None, ROUNDS, threshold=0.5, correct=False
        ),
        "Gibbs, aided": gfd.Receiver("gibbs", None, ROUNDS, threshold=0.5),
        "ML at 0.45, aided": gfd.Receiver("covariance_ml", None, ROUNDS, threshold=0.45),
    }
    return _studies(detectors, EQUAL, blocks)


def unequal(blocks: int = 100) -> Rows:
    detectors = {
        "joint MAP": "joint_map",
        "aided, fixed set": gfd.Receiver("joint_map", None, ROUNDS, correct=False),
        "aided": gfd.Receiver("joint_map", None, ROUNDS),
    }
    return _studies(detectors, UNEQUAL, blocks)


def calibration(blocks: int = 100) -> Rows:
    """Of the devices that were rightly found: the share of wrong bits, and the share foreseen."""
    equal = [*EQUAL.values()]
    qam = replace(equal[1], snr_db=5, payload=gfd.Payload(50, "16qam"))
    for name, scenario in (EQUAL | UNEQUAL | {"5 dB, L=30, M=32, 16-QAM": qam}).items():
        batch = scenario.sample(blocks)
        assert batch.bits is not None and batch.y_data is not None
        detector = gfd.JointMAP(scenario.activity_prior(), scenario.interference_prior())
        found, row = detector(*batch[:4]), {"setting": name}
        for label, rounds in (("plain", 0), ("aided", ROUNDS)):
            receiver = gfd.Receiver(detector, scenario.payload, rounds)
            made = receiver.receive(found, *batch[:4], y_data=batch.y_data)
            kept = made.active & batch.activity
            wrong, size = (made.bits != batch.bits)[kept].double(), made.llr[kept].abs()
            row[label] = f"{wrong.mean():.2g}, {torch.sigmoid(-size).mean():.2g}"
            row[f"{label}: wrong at |llr| > 7"] = f"{wrong[size > 7].mean():.1e}"
        yield row


if __name__ == "__main__":
    torch.set_num_threads(1)
    sizes = [int(word.partition("=")[2]) for word in sys.argv if word.startswith("--blocks=")]
    parts: Any = {part.__name__: part for part in (speed, errors, unequal, calibration)}
    for chosen in [word for word in sys.argv[1:] if not word.startswith("--")] or ["speed"]:
        print(aligned([*parts[chosen](*sizes)]), flush=True)

"""Compares detectors on 3GPP 38.901 urban macro channels from Sionna, beside Rayleigh fading.

It needs the `sionna` extra. Those channels are slow to draw, so a pool is drawn once, and every
block picks from it.
"""

from dataclasses import replace

import numpy as np
import sionna.phy
import torch
from sionna.phy.channel import gen_single_sector_topology
from sionna.phy.channel.tr38901 import AntennaArray, UMa

import gfd_torch as gfd

CARRIER_HZ, ANTENNAS, DROPS_AT_ONCE = 3.5e9, 32, 32


def channel_pool(size: int) -> np.ndarray:
    """Narrowband uplink channels [size, M] at a linear array, each scaled to unit mean power."""
    sionna.phy.config.seed = 0
    device = AntennaArray(1, 1, "single", "V", "omni", CARRIER_HZ)
    ap = AntennaArray(1, ANTENNAS, "single", "V", "38.901", CARRIER_HZ)
    model = UMa(CARRIER_HZ, "low", device, ap, "uplink", False, False)  # no path loss or shadowing
    rows = []
    for _ in range(0, size, DROPS_AT_ONCE):
        model.set_topology(*gen_single_sector_topology(DROPS_AT_ONCE, 1, "uma"))
        paths, _ = model(1, 1.0)  # [drop, AP, antenna, device, its antenna, path, time]
        rows.append(paths.sum(-2).reshape(DROPS_AT_ONCE, ANTENNAS))
    pool = torch.cat(rows).numpy(force=True)
    return pool / np.sqrt(np.mean(np.abs(pool) ** 2, axis=1, keepdims=True))


def main(blocks: int = 1000, pool_size: int = 2048) -> tuple[gfd.Results, gfd.Results]:
    pool = channel_pool(pool_size)

    def fading(rng: np.random.Generator, count: int, antennas: int) -> np.ndarray:
        return pool[rng.choice(len(pool), count, replace=count > len(pool))]

    scenario = gfd.Scenario(
        interferer_density=0,
        snr_db=-5,
        activity=gfd.IndependentPrior(0.1),
        num_devices=100,
        pilot_length=16,
        num_antennas=ANTENNAS,
    )
    detectors = ["covariance_ml", "joint_map", "amp", "ep"]
    rayleigh = gfd.compare(detectors, scenario, realizations=blocks)
    urban = gfd.compare(detectors, replace(scenario, fading=fading), realizations=blocks)
    print("Rayleigh fading", rayleigh, "38.901 urban macro", urban, sep="\n")
    urban.plot("roc").savefig("sionna_channels.png")
    return rayleigh, urban


if __name__ == "__main__":
    main()

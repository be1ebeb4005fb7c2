"""What `Beams` gains on Sionna's 38.901 urban macro channels, with powers that are learned.

The devices keep their places, and each draw gives them new clusters and rays. The powers and the
gains come from the first draws, and the blocks from the others. It needs the `sionna` extra.

Usage: python benchmarks/sionna_beams.py
"""

from typing import Any

import torch
from real_channels import errors, under
from signals import shown

import gfd_torch as gfd
from gfd_torch.reporting.tables import aligned

CARRIER_HZ, DEVICES, LENGTH, GAIN, DRAWS = 3.5e9, 100, 16, 10**-0.5, 30


def channels(rows: int, columns: int) -> torch.Tensor:
    """Narrowband uplink channels [2 · DRAWS, N, M], with the antennas numbered column by column."""
    import sionna.phy
    from sionna.phy.channel import gen_single_sector_topology
    from sionna.phy.channel.tr38901 import AntennaArray, UMa

    sionna.phy.config.seed = 0
    device = AntennaArray(1, 1, "single", "V", "omni", CARRIER_HZ)
    ap = AntennaArray(rows, columns, "single", "V", "38.901", CARRIER_HZ)
    model = UMa(CARRIER_HZ, "low", device, ap, "uplink", False, False)  # no path loss or shadowing
    model.set_topology(*gen_single_sector_topology(1, DEVICES, "uma"))
    draws = [model(1, 1.0)[0].sum(-2).reshape(-1, DEVICES).T for _ in range(2 * DRAWS)]
    return torch.stack(draws).to("cpu", torch.complex128)


def source(drawn: torch.Tensor, basis: Any) -> gfd.Data:
    """Power control brings each device's mean over the first draws to `GAIN`."""
    drawn = drawn / drawn[:DRAWS].abs().square().mean((0, 2), keepdim=True).sqrt()
    powers, later = gfd.beam_powers(drawn[:DRAWS], basis), drawn[DRAWS:]

    def generate(n: int, seed: int) -> dict[str, Any]:
        torch.manual_seed(seed)
        pilots = torch.randn(n, LENGTH, DEVICES, dtype=later.dtype)
        activity = torch.rand(n, DEVICES) < 0.1
        fading = later[torch.randint(DRAWS, (n, DEVICES)), torch.arange(DEVICES)]
        y = GAIN**0.5 * (pilots * activity[:, None]) @ fading
        y += torch.randn_like(y)
        given = {"gains": torch.full((DEVICES,), GAIN), "noise_power": 1.0, "beam_powers": powers}
        return given | {"y": y, "pilots": pilots, "activity": activity}

    priors: Any = {"activity_prior": gfd.IndependentPrior(0.1)}
    priors["interference_prior"] = gfd.InterferencePrior(0, 0)
    return gfd.Data(generate, signal=gfd.Beams(1, basis), **priors)


def table(blocks: int = 400) -> list[dict[str, str]]:
    rows = []
    for array, shape, basis in (("1 × 32", (1, 32), None), ("4 × 8", (4, 8), (8, 4))):
        data = source(channels(*shape), basis)
        models = {"Unaware": None} | {f"`Beams({k})`": gfd.Beams(k, basis) for k in (4, 1)}
        for label, name in (("ML", "covariance_ml"), ("EP", "ep")):
            detectors = {case: under(name, signal) for case, signal in models.items()}
            found = errors(detectors, data, realizations=blocks)
            rows.append(
                {"Array": array, "Detector": label} | {k: shown(r) for k, r in found.items()}
            )
    return rows


if __name__ == "__main__":
    print(aligned(table()))

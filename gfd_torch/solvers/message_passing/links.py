"""What AMP and EP share: the device-to-AP links they model, and the evidence on each.

Both are linear in Y between scalar decisions, so they run on a square root F of the sample
covariance in place of Y. Their cost does not grow with the antennas, and ‖·‖² of a row of F's
size is already ‖·‖² / M of a row of Y's.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch._checks import has_values
from gfd_torch.solvers.linalg import square_root, unit_rows

# Keeps the estimates of idle devices out of the subnormal range, where a CPU is very slow.
LEAST_BELIEF = 1e-15


def modelled_links(power: Tensor, aps_per_device: int | None, audible: Tensor | None) -> Tensor:
    """Each AP models its strongest N · aps_per_device / J links, and in any case the devices that
    it hears best of all APs, and those above the power `audible`. None models every link."""
    _, aps, devices = power.shape
    if aps_per_device is None or aps_per_device >= aps:
        return torch.ones_like(power, dtype=torch.bool)
    own = power.argmax(1, keepdim=True) == torch.arange(aps, device=power.device)[:, None]
    order = power.masked_fill(own, torch.inf).argsort(dim=-1, descending=True, stable=True)
    strongest = torch.arange(devices, device=power.device) < devices * aps_per_device / aps
    kept = own | torch.zeros_like(own).scatter(-1, order, strongest.expand_as(own))
    return kept if audible is None else kept | (power > audible)


class Links(NamedTuple):
    """Each AP's K modelled devices. Unused places have zero power."""

    signal: Tensor  # F, [B, J, L, L]; or Y / √M, where the channels are wanted
    pilots: Tensor  # [B, J or 1, K, L], unit norm
    conjugates: Tensor  # of the pilots
    exact_conjugates: Tensor  # in double precision, whatever the others are in
    power: Tensor  # [B, J, K], gain · ‖pilot‖²
    device: Tensor  # [B, J, K], which device each link belongs to
    unmodelled: Tensor  # [B, J, N], the power of the links left out
    num_antennas: int

    @classmethod
    def of(
        cls,
        covariance: Tensor,
        pilots: Tensor,
        gains: Tensor,
        num_antennas: int,
        aps_per_device: int | None,
        dtype: torch.dtype,
        audible: Tensor | None = None,
    ) -> "Links":
        rows, norms = unit_rows(pilots)
        power = gains * norms
        blocks, _, devices = power.shape
        index = torch.arange(devices, device=power.device).expand_as(power)
        kept = modelled_links(power, aps_per_device, audible)
        if aps_per_device is not None and aps_per_device < power.shape[1]:
            countable = has_values(kept) and not torch.jit.is_tracing()
            order = (~kept).byte().argsort(dim=-1, stable=True)
            index = order[..., : int(kept.sum(-1).max()) if countable else devices]
            rows = rows[torch.arange(blocks, device=power.device)[:, None, None], 0, index]
        signal, conjugates = square_root(covariance).to(dtype), rows.conj_physical()
        modelled = (power * kept).gather(-1, index)
        return cls(
            signal,
            rows.to(dtype),
            conjugates.to(dtype),
            conjugates,
            modelled,
            index,
            power * ~kept,
            num_antennas,
        )

    def evidence(self, observed: Tensor, variance: Tensor, antennas: Tensor | float) -> Tensor:
        """Each device's log-likelihood ratio [B, N], summed over APs, when each link shows the
        power `observed` through noise of the given `variance`, averaged over `antennas`."""
        ratio = self.power / variance
        llr = antennas * (observed / variance * ratio / (1 + ratio) - ratio.log1p())
        return self.summed(llr)

    def summed(self, values: Tensor) -> Tensor:
        """Each device's sum over its links, [B, J, K] to [B, N]."""
        return torch.zeros_like(self.unmodelled).scatter(-1, self.device, values).sum(1)

    def denoise(self, observed: Tensor, variance: Tensor, belief: Tensor) -> tuple[Tensor, Tensor]:
        """The MMSE estimate of a row is `shrink` times its observation. Returns that, and the
        estimate's mean derivative, which is also the posterior variance over `variance`."""
        belief = self.of_devices(belief)
        wiener = self.power / (self.power + variance)
        shrink = belief.clamp(min=LEAST_BELIEF) * wiener
        return shrink, shrink * (1 + (1 - belief) * wiener * observed / variance)

    def of_devices(self, values: Tensor) -> Tensor:
        """[B, N] to each link's own, [B, J, K]."""
        return values[:, None].expand_as(self.unmodelled).gather(-1, self.device)

    def by_device(self, rows: Tensor) -> Tensor:
        """Each link's row in its device's place, [B, J, K, r] to [B, J, N, r]."""
        placed = rows.new_zeros(*self.unmodelled.shape, rows.shape[-1])
        return placed.scatter(2, self.device[..., None].expand_as(rows), rows)

    def correlate(self, rows: Tensor) -> Tensor:
        """Pᴴ rows, [B, J, K, L]."""
        return self.conjugates @ rows

    def residual(self, estimate: Tensor) -> Tensor:
        return self.signal - self.pilots.mT @ estimate

    def zeros(self) -> Tensor:
        return self.signal.new_zeros(*self.power.shape, self.signal.shape[-1])

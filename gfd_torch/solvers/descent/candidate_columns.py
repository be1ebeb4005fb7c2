"""The columns of every candidate, and the products that choosing among them needs.

A device has Q candidates: each of its shifts (a pilot at a delay) at each of F offsets. A candidate
has a column for each of T taps.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch.solvers.descent.whitening import whiten_columns
from gfd_torch.solvers.hermitian import Scratch, forms
from gfd_torch.solvers.linalg import energy, real_dot


class ExactColumns(NamedTuple):
    """In double precision and the original basis, where an offset only rotates each row's phase."""

    shifts: Tensor  # [B, N, shifts, T, L]
    phase_ramps: Tensor  # [B, L, F], exp(iωl); the same for every block

    def chosen(self, candidate: Tensor) -> Tensor:
        """[B, N] to [B, 1, N, T, L]."""
        phase_ramps = self.phase_ramps[0].mT
        shift = (candidate // len(phase_ramps))[..., None, None, None]
        columns = self.shifts.take_along_dim(shift, 2)[:, None, :, 0]
        if len(phase_ramps) == 1:
            return columns
        return columns * phase_ramps[candidate % len(phase_ramps)][:, None, :, None]

    def energies(self) -> Tensor:
        """[B, 1, N, Q, T]."""
        return energy(self.shifts).repeat_interleave(self.phase_ramps.shape[-1], 2)[:, None]

    def forms(self, matrices: Tensor) -> Tensor:
        """cᴴ A c for every tap of every candidate: [B, J, L, L] to [B, J, N, Q, T]."""
        rows, shape = self.shifts.flatten(1, 3), self.shifts.shape[1:4]
        phase_ramps = self.phase_ramps[0]
        if phase_ramps.shape[1] == 1:
            return real_dot(rows[:, None], rows[:, None] @ matrices.mT).unflatten(2, shape)
        # Against the offset, this is a trigonometric polynomial whose coefficients are sums along
        # the diagonals of A. So a fine grid costs little more than one point.
        length = rows.shape[-1]
        lags = [
            (rows[..., : length - k].conj() * rows[..., k:]) @ matrices.diagonal(k, -2, -1).mT
            for k in range(length)
        ]
        coefficients = torch.stack([lags[0] / 2, *lags[1:]], -1).transpose(1, 2)
        return 2 * (coefficients @ phase_ramps).real.unflatten(2, shape).mT.flatten(3, 4)

    def products(self, vectors: Tensor) -> Tensor:
        """vᴴ c for each device's own K vectors: [B, J, N, K, L] to [B, J, N, Q, T, K]."""
        weighted = self.shifts[:, None, :, :, :, None] * vectors.conj()[:, :, :, None, None]
        return (weighted @ self.phase_ramps[0]).movedim(-1, 4).flatten(3, 4)

    def whitened(
        self, basis: Tensor, condition_limit: float
    ) -> tuple["WhitenedColumns", Tensor, Tensor]:
        """The same in the basis W, [B, J, L, L], and their energies there and here."""
        rows = self.shifts.movedim(1, 3).contiguous()  # [B, shifts, T, N, L]
        if self.phase_ramps.shape[-1] > 1:
            phase_ramps = self.phase_ramps[0].mT.contiguous()[:, None, None]
            rows = (rows[:, :, None] * phase_ramps).flatten(1, 2)
        norms = self.energies()
        values, s = whiten_columns(
            rows.flatten(1, 3).mT, norms.movedim(2, -1).flatten(2), basis, condition_limit
        )
        whitened = WhitenedColumns(values, rows.shape[1:4], Scratch())
        return whitened, whitened.by_device(s), norms


class WhitenedColumns(NamedTuple):
    """In single precision and each AP's whitened basis, with the same methods. Whitening mixes the
    rows, so every offset has columns of its own."""

    values: Tensor  # [B, J, L, Q T N]
    shape: torch.Size  # Q, T, N: devices come last, so that the work on each is one vector
    scratch: Scratch

    def chosen(self, candidate: Tensor) -> Tensor:
        values, count = self.values, self.shape[1:].numel()
        first = torch.arange(count, device=candidate.device).view(self.shape[1:])
        index = (first + count * candidate[:, None]).flatten(1)[:, None, None]
        chosen = values.gather(3, index.expand(*values.shape[:3], -1))
        return chosen.unflatten(3, self.shape[1:]).transpose(2, 4)

    def forms(self, matrices: Tensor) -> Tensor:
        return self.by_device(forms(self.values, matrices, self.scratch))

    def products(self, vectors: Tensor) -> Tensor:
        values = self.values.unflatten(-1, self.shape)
        terms = self.scratch.like(values)
        sums = [
            torch.mul(values, vector.mT.contiguous().conj()[:, :, :, None, None], out=terms).sum(2)
            for vector in vectors.unbind(3)
        ]
        return torch.stack(sums, 2).permute(0, 1, 5, 3, 4, 2)

    def by_device(self, values: Tensor) -> Tensor:
        """[B, J, Q T N] to [B, J, N, Q, T]."""
        return values.unflatten(-1, self.shape).movedim(-1, 2)

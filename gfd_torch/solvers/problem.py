"""What every solver returns."""

from typing import NamedTuple

from torch import Tensor

from gfd_torch._records import WithExtras


class _SolutionFields(NamedTuple):
    activity: Tensor
    interference: Tensor | None
    iterations: Tensor
    converged: Tensor
    candidate: Tensor | None = None


class Solution(WithExtras, _SolutionFields):
    """What `Detector.solve` may return in place of bare scores, for B blocks of N devices.

    Attributes:
        activity: The scores, `[B, N]`.
        interference: The power on each of L symbols at each of J access points, `[B, J, L]`, in
            units of that access point's noise. None if it is not estimated.
        iterations: `[B]`, whole numbers.
        converged: `[B]`, boolean.
        candidate: Under a signal model, `[B, N]`: the index of what each device sent, counted by
            pilot, then by delay, then by frequency offset.
        channels: The estimate of X in `blocks.y` = P X + noise, `[B, J, N, M]`, or `[B, N, M]` at
            one access point. Give it by name. It is needed only if `blocks.wants_channels`.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(2, seed=0)
        >>> import torch
        >>> class MatchedFilter(gfd.Detector):
        ...     def solve(self, blocks):
        ...         scores = (blocks.pilots.mH @ blocks.y[:, 0]).abs().square().mean(-1)
        ...         once = torch.ones(len(scores), dtype=torch.long)
        ...         return gfd.Solution(scores, None, iterations=once, converged=once.bool())
        >>> MatchedFilter()(batch.y, batch.pilots, batch.gains, batch.noise_power).iterations
        tensor([1, 1])
    """

    channels: Tensor | None = None

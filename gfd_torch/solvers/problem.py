"""What every solver returns."""

from typing import NamedTuple

from torch import Tensor


class Solution(NamedTuple):
    """The answer for B blocks, with powers in units of each AP's noise.

    Attributes:
        activity: [B, N].
        interference: [B, J, L], or None if it is not estimated.
        iterations: [B], whole numbers.
        converged: [B], boolean.
        candidate: [B, N], under a signal model: the number of what each device sent.
    """

    activity: Tensor
    interference: Tensor | None
    iterations: Tensor
    converged: Tensor
    candidate: Tensor | None = None

"""The general multivariate Bernoulli prior."""

import math
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch._checks import as_real, require_integer, require_number
from gfd_torch.priors.base import ActivityPrior
from gfd_torch.priors.inference import Clusters, ClusterSampler, TableCache
from gfd_torch.priors.polynomial import LogPrior, pad_members

_LARGEST_PMF = 16


class MVBPrior(ActivityPrior):
    """The multivariate Bernoulli (MVB) distribution, which can describe any correlated activity.

    It is Jiang and Cui's general prior, with a coefficient c_ω for each subset ω of the devices:

        p(a) ∝ exp(Σ_ω c_ω Π_{n in ω} a_n).

    Devices linked by subsets form a cluster. Clusters of up to 12 are sampled and marginalised
    exactly; larger ones by 200 Gibbs sweeps and by mean field. `JointMAP` uses the exact prior at
    any size. `from_pmf` builds one from a table of probabilities, and `fit` from past activity.

    Args:
        coefficients: A mapping, or a list of pairs, from tuples ω of device indices to c_ω. Subsets
            that are left out have c_ω = 0, so a device in none is active with probability 0.5.
        num_devices: N. It is needed only if the last devices appear in no subset.

    Examples:
        >>> import gfd_torch as gfd
        >>> prior = gfd.MVBPrior({(0,): -3.0, (1,): -3.0, (0, 1): 2.5})
        >>> prior.marginals(2).round(decimals=2).tolist()
        [0.07, 0.07]
    """

    values: Tensor

    def __init__(
        self,
        coefficients: Mapping[Any, float] | Iterable[tuple[Collection[int], float]],
        num_devices: int | None = None,
    ) -> None:
        super().__init__()
        self.num_devices = num_devices
        last = math.inf if num_devices is None else require_integer("num_devices", num_devices) - 1
        terms: dict[tuple[int, ...], float] = {}
        items = coefficients.items() if isinstance(coefficients, Mapping) else coefficients
        for key, value in items:
            listed = key if isinstance(key, Iterable) else [key]
            subset = tuple(sorted(require_integer("device index", i, 0, last) for i in listed))
            if not subset or len(set(subset)) < len(subset) or subset in terms:
                raise ValueError(
                    f"`coefficients` has the subset {key!r}, which is empty, repeats a device or "
                    "is listed twice. Give each set of distinct devices once."
                )
            name = f"coefficients[{key!r}]"
            number = value if isinstance(value, float) else as_real(name, value).item()
            terms[subset] = require_number(name, number, -math.inf)
        self.subsets = list(terms)
        self.register_buffer("values", torch.tensor([*terms.values()], dtype=torch.float64))
        self._cached = TableCache()

    @classmethod
    def from_pmf(cls, pmf: Any) -> "MVBPrior":
        """The prior with a given probability mass function, for up to 16 devices.

        Args:
            pmf: Positive probabilities that sum to 1, indexed as `pmf[a_0, a_1, ...]`: an array of
                shape `[2, 2, ...]`, or that array flattened.

        Returns:
            The prior, with a coefficient for each subset that needs one.

        Examples:
            >>> import gfd_torch as gfd
            >>> prior = gfd.MVBPrior.from_pmf([[0.90, 0.02], [0.02, 0.06]])
            >>> prior.marginals(2).round(decimals=2).tolist()
            [0.08, 0.08]
        """
        table = as_real("pmf", pmf).numpy(force=True).astype(float)
        size = table.size.bit_length() - 1
        if not 1 <= size <= _LARGEST_PMF or table.shape not in ((2,) * size, (2**size,)):
            raise ValueError(
                f"Expected `pmf` of shape [2] * N or [2 ** N], for N up to {_LARGEST_PMF}, but got "
                f"{list(table.shape)}. For more devices, pass coefficients or use MVBPrior.fit."
            )
        if not (table > 0).all() or not np.isclose(table.sum(), 1, atol=1e-5):
            raise ValueError(
                "Expected `pmf` to be positive and to sum to 1. Give impossible patterns a small "
                "probability, or use GroupPrior."
            )
        table = np.log(table).reshape((2,) * size)
        for axis in range(size):  # Möbius inversion
            table = np.concatenate([table.take([0], axis), np.diff(table, axis=axis)], axis)
        kept = [(np.flatnonzero(a), c) for a, c in np.ndenumerate(table) if abs(c) > 1e-10]
        return cls([(subset.tolist(), c) for subset, c in kept if len(subset)], size)

    @classmethod
    def fit(cls, history: Any, *, significance: float = 0.01, ridge: float = 0.1) -> "MVBPrior":
        """Fits a pairwise (Ising) model to past activity, by penalised pseudo-likelihood.

        Args:
            history: Activities of 0 or 1, `[blocks, N]`.
            significance: A pair is coupled only if Fisher's exact test finds it dependent at this
                level, taken over all pairs together.
            ridge: The precision of a Gaussian prior on each coefficient, which keeps them finite.

        Returns:
            The prior, with a coefficient for each device and each coupled pair.

        Examples:
            >>> import gfd_torch as gfd
            >>> history = gfd.PairPrior(0.2, correlation=0.8).sample(300, 4, seed=0)
            >>> [subset for subset in gfd.MVBPrior.fit(history).coefficients if len(subset) == 2]
            [(0, 1), (2, 3)]
        """
        from gfd_torch.priors.ising import dependent_pairs, fit_ising

        data = as_real("history", history).numpy(force=True).astype(float)
        if data.ndim != 2 or not data.size or not np.isin(data, (0, 1)).all():
            raise ValueError(
                "Expected `history` to hold only 0 and 1, shaped [blocks, devices], but got shape "
                f"{list(data.shape)}. Threshold soft scores first."
            )
        pairs = dependent_pairs(data, require_number("significance", significance, 0, 1))
        fields, couplings = fit_ising(data, pairs, require_number("ridge", ridge, 0, above=True))
        singles = [([device], field) for device, field in enumerate(fields)]
        return cls([*singles, *zip(pairs.tolist(), couplings, strict=True)], data.shape[1])

    @property
    def coefficients(self) -> dict[tuple[int, ...], float]:
        """c_ω for each listed subset ω of device indices."""
        return dict(zip(self.subsets, self.values.tolist(), strict=True))

    def arguments(self) -> dict[str, Any]:
        pairs = [[list(subset), value] for subset, value in self.coefficients.items()]
        return {"coefficients": pairs, "num_devices": self.num_devices}

    def log_prior(self, num_devices: int, *, exact: bool = False) -> LogPrior:
        named = max((subset[-1] + 1 for subset in self.subsets), default=0)
        self._require_size(self.num_devices or max(named, num_devices), num_devices)
        if self.num_devices is None and named < num_devices:
            warnings.warn(
                f"MVBPrior names no device after {named - 1}, so the rest of the {num_devices} are "
                "active with probability 0.5. If you mean that, pass `num_devices`.",
                stacklevel=2,
            )
        single = [t for t, subset in enumerate(self.subsets) if len(subset) == 1]
        joint = [t for t, subset in enumerate(self.subsets) if len(subset) > 1]
        linear = self.values.new_zeros(num_devices)
        linear[[self.subsets[t][0] for t in single]] = self.values[single]
        members = pad_members([self.subsets[t] for t in joint]).to(linear.device)
        flipped = linear.new_zeros(len(joint), dtype=torch.bool)
        return LogPrior(linear, members, self.values[joint], flipped)

    def posterior(self, llr: Tensor) -> Tensor:
        def build() -> Clusters:
            return self._clusters(llr.shape[-1]).to(llr.device)

        return self._cached.like(llr, [self.values], build).posterior(llr)

    def draw(self, num_devices: int, rng: np.random.Generator) -> np.ndarray:
        def build() -> ClusterSampler:
            return ClusterSampler(self._clusters(num_devices))

        return self._cached.get(("draw", num_devices), [self.values], build).draw(rng)

    def repeat(self, num_devices: int, cells: int) -> ActivityPrior:
        total = cells * num_devices
        shifted = [
            ([start + device for device in subset], value)
            for start in range(0, total, num_devices)
            for subset, value in self.coefficients.items()
        ]
        return MVBPrior(shifted, total)

    def _clusters(self, num_devices: int) -> Clusters:
        def build() -> Clusters:
            return Clusters(self.log_prior(num_devices).to(torch.device("cpu")))

        return self._cached.get(("clusters", num_devices), [self.values], build)

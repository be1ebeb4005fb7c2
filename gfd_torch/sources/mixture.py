"""Many scenarios as one source, for training a network that serves them all."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gfd_torch._checks import require_number, require_type
from gfd_torch.simulation import Batch, Scenario, Truth
from gfd_torch.simulation.sampling import SPLITS
from gfd_torch.sources.base import Drawing, Source
from gfd_torch.sources.simulated import Simulated, changed_scenario


@dataclass(frozen=True, eq=False)
class Mixture:
    """A source for `fit` that takes each batch from a scenario chosen at random.

    The scenarios may differ in everything but their signal model. A built-in model is given each
    batch's own priors. Your own network must take all their shapes.

    Args:
        scenarios: A list of `Scenario`s, or of other mixtures.
        weights: How often each is chosen, in proportion. None chooses them equally often.
        vary: Scenario keys, each with a list of values. Every batch takes one value of each key,
            at random. The keys are those of a sweep, such as "num_antennas" or "activity.p".

    Examples:
        >>> import gfd_torch as gfd
        >>> mixture = gfd.Mixture(
        ...     [gfd.Scenario.preset("short_pilots"), gfd.Scenario(num_devices=100)],
        ...     weights=[3, 1],
        ...     vary={"pilot_length": [8, 12], "activity.p": [0.05, 0.1]},
        ... )
        >>> mixture.choose(seed=0).pilot_length in (8, 12)
        True
    """

    scenarios: Sequence["Scenario | Mixture"]
    _: KW_ONLY
    weights: Sequence[float] | None = None
    vary: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.scenarios, list | tuple) or not self.scenarios:
            raise ValueError("Expected `scenarios` to be a list of at least one Scenario.")
        for part in self.scenarios:
            if not isinstance(part, Mixture):
                require_type("scenarios", part, Scenario, '[Scenario.preset("short_pilots")]')
        if self.weights is not None:
            if np.shape(self.weights) != (len(self.scenarios),):
                raise ValueError(
                    f"Expected {len(self.scenarios)} `weights`, one for each scenario, but got "
                    f"{self.weights!r:.60}."
                )
            for weight in self.weights:
                require_number("weights", weight, 0, above=True)
        require_type("vary", self.vary, Mapping, '{"num_antennas": [16, 64]}')
        for key, values in self.vary.items():
            if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
                raise ValueError(
                    f"Expected `vary` to give `{key}` a list of values to choose from."
                )
        if len({str(scenario.signal_model.keys()) for scenario in self._examples}) > 1:
            raise ValueError("The scenarios of a mixture must share one signal model.")

    def choose(self, seed: Any = 0) -> Scenario:
        """One scenario of the mixture, for any `seed` that `numpy.random.default_rng` takes."""
        rng, weights = np.random.default_rng(seed), self._shares()
        part = self.scenarios[rng.choice(len(weights), p=weights)]
        scenario = part.choose(rng) if isinstance(part, Mixture) else part
        for key, values in self.vary.items():
            scenario = changed_scenario(scenario, {key: values[int(rng.integers(len(values)))]})
        return scenario

    def _shares(self) -> np.ndarray:
        weights = np.ones(len(self.scenarios)) if self.weights is None else np.array(self.weights)
        return weights / weights.sum()

    @cached_property
    def _examples(self) -> list[Scenario]:
        """Each scenario with each value in turn, so that a wrong one shows before training does."""
        examples = []
        for part in self.scenarios:
            for scenario in part._examples if isinstance(part, Mixture) else [part]:
                for k in range(max(map(len, self.vary.values()), default=1)):
                    varied = scenario
                    for key, values in self.vary.items():
                        varied = changed_scenario(varied, {key: values[k % len(values)]})
                    examples.append(varied)
        return examples

    def _identity(self) -> dict[str, Any]:
        parts = [
            part._identity() if isinstance(part, Mixture) else Simulated(part).identity()
            for part in self.scenarios
        ]
        vary = {key: list(map(str, values)) for key, values in self.vary.items()}
        return {"mixture": parts, "weights": self._shares().tolist(), "vary": vary}


class Mixed(Source):
    """Its sizes and priors are those of its first example, for building a network. The blocks of
    one `draw` share a scenario, so unlike other sources' they depend on how they are batched."""

    def __init__(self, mixture: Mixture) -> None:
        self.mixture, self.examples = mixture, [Simulated(one) for one in mixture._examples]
        vars(self).update(vars(self.examples[0]), scenario=None)
        if len({one.payload for one in self.examples}) > 1:
            self.payload, self.has_data = None, False

    def part_for(self, split: str, blocks: range, seed: int) -> Source:
        return Simulated(self.mixture.choose([seed, SPLITS.index(split), blocks.start]))

    def draw(self, split: str, blocks: range, how: Drawing) -> tuple[Batch, Truth | None]:
        return self.part_for(split, blocks, how.seed).draw(split, blocks, how)

    def identity(self) -> dict[str, Any]:
        return self.mixture._identity()

    def for_study(self, tuning_share: float, unseen: float) -> "Mixed":
        raise ValueError(
            "A Mixture is for training, as its scenarios' errors have no one meaning. Compare on "
            "one scenario at a time, or sweep over one of its keys."
        )

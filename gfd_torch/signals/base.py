"""What a signal model declares."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from gfd_torch.signals.blocks import Blocks
from gfd_torch.signals.structure import Structure

OWN = "model"  # the key under which the user's own models go


class Key(NamedTuple):
    """What configs and files call an argument of a built-in model, and its value without it."""

    name: str
    default: Any
    words: tuple[str, ...] = ()  # its values, if they are words

    def to_numbers(self, value: Any) -> Any:
        """For a file, which holds numbers alone."""
        return self.words.index(value) if self.words else value

    def from_numbers(self, numbers: list[float]) -> Any:
        if isinstance(self.default, tuple):
            return numbers
        if isinstance(self.default, float) or not float(numbers[0]).is_integer():
            return numbers[0]
        return self.words[int(numbers[0])] if self.words else int(numbers[0])


class Run(Protocol):
    """The B blocks being simulated, as `SignalModel.draw` sees them.

    Attributes:
        sizes: Of B, the APs J, the rows L of `y`, the antennas M and the devices N, by letter.
    """

    sizes: dict[str, int]

    def generators(self, stream: str, *, of_deployment: bool = False) -> list[np.random.Generator]:
        """Each block's generator, at the start of the stream that has this name.

        With `of_deployment`, all blocks get the same numbers under a `deployment_seed`.
        """

    def uniform(
        self, stream: str, shape: tuple[int, ...], *, of_deployment: bool = False
    ) -> np.ndarray:
        """`[B, *shape]` on [0, 1), from the start of such a stream."""

    def of_active(self, values: np.ndarray) -> np.ndarray:
        """`[B, J, N, K]` to the active devices' `[..., J, K]`, in the order that `fade` has."""

    def beam_powers(self, basis: np.ndarray) -> np.ndarray:
        """The mean of |fading @ basis|² on each link, `[B, J, N, M]`, for a unitary basis."""


class FirstGuess(Protocol):
    """The detector, as `SignalModel.recast` may ask it about any blocks."""

    def __call__(self, blocks: Blocks) -> Tensor:
        """Its scores, `[B, N]`."""

    def covariance(self, blocks: Blocks) -> Tensor:
        """That of a column of `blocks.y` if its answer is right, `[B, J, L, L]`; no gradient."""


class SignalModel:
    """The base class of every signal model: how an active device's pilot arrives.

    One object serves the simulator and the detectors: pass it as `signal` to both, alone or in a
    list with other models. To write your own, override `candidates`, and any other method that
    differs. The simulator, ML, MAP, `EP` and `Gibbs` then take it. If it is a dataclass, its
    fields are keys that a study can sweep, as "signal.name".

    Attributes:
        title: What messages call it, if not by its class's name.
        inputs: The keywords that it adds to a detector's call, which are fields of a batch too.
            Each has its axes at one AP, out of L, M and N, and its type, `float` or `complex`:
            `{"line_of_sight": ("NM", complex)}`.
        has_genie: Whether the genie, which assumes none of this, still bounds the error.
        needs_y: Whether a covariance is not enough.
        needs_gains: Whether it refuses `gains=None`.
        suits_any_detector: Whether every detector takes it, because `recast` does all its work.
        keeps_channels: Whether the channels of its recast blocks, after `join`, are the caller's.
        keys: For a built-in model, the `Key` of each of its fields, in their order.
        switch: For a built-in model that needs none of its keys, a key that turns it on.
        has_fast_path: For a built-in model, whether its keys are those of a `Structure`, from which
            the solvers make its candidates.

    Examples:
        >>> import torch
        >>> import gfd_torch as gfd
        >>> class Conjugates(gfd.SignalModel):
        ...     def candidates(self, pilots):
        ...         return torch.stack([pilots, pilots.conj()], -1)
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20, signal=Conjugates())
        >>> batch = scenario.sample(2)
        >>> detector = gfd.JointML(signal=Conjugates())
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> found.candidate[batch.activity].equal(batch.candidate[batch.activity])
        True
    """

    title: ClassVar[str] = ""
    inputs: ClassVar[Mapping[str, tuple[str, type]]] = {}
    has_genie: ClassVar[bool] = False
    needs_y: ClassVar[bool] = False
    needs_gains: ClassVar[bool] = False
    suits_any_detector: ClassVar[bool] = False
    keeps_channels: ClassVar[bool] = False
    keys: ClassVar[tuple[Key, ...]] = ()
    switch: ClassVar[str] = ""
    has_fast_path: ClassVar[bool] = False
    of: ClassVar[Callable[[Any], Any]]  # `Combined.of`, under the name that older programs use

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def candidates(self, pilots: Tensor) -> Tensor:
        """The Q columns that each device may send. An active one sends one, each equally likely.

        A batch and a `Detection` say which as `candidate`, and a wrong one is no error.

        Args:
            pilots: `[..., L, N]`, complex, on the CPU or a GPU.

        Returns:
            `[..., rows, N, Q]`, where `y` has that many rows. With `[..., rows, N, Q, T]`, a
                candidate arrives over T taps, each with its own independent fading.
        """
        structure = Structure(**settings_of(self)) if self.has_fast_path else Structure()
        devices = pilots.shape[-1] // structure.choices
        return structure.matrix(pilots).unflatten(-1, (devices, -1, structure.taps))

    def labels(self) -> Mapping[str, type]:
        """The truths `[B, N]` that it adds to a simulated batch, each `int` or `float`."""
        return {}

    def is_idle(self) -> bool:
        """Whether its settings make it change nothing, so that it is left out."""
        return False

    def check_company(self, others: Collection["SignalModel"]) -> None:
        """Raises a `ValueError` if it cannot go with the other models of a list."""

    def check_inputs(self, inputs: Mapping[str, Tensor]) -> None:
        """Raises a `ValueError` for values of its `inputs` that make no sense."""

    def draw(self, run: Run) -> Mapping[str, np.ndarray]:
        """Draws its `inputs` `[B, J, ...]`, its `labels`, and whatever `fade` and `impair` need.

        It may also return `candidate` `[B, N]`, to send the candidates unequally often.
        """
        return {}

    def fade(self, fading: Tensor, drawn: Mapping[str, Tensor]) -> Tensor:
        """Changes the simulated fading of the active devices, `[..., T, J, M]`, of mean power 1."""
        return fading

    def impair(self, y: Tensor, drawn: Mapping[str, Tensor], noise_power: float) -> Tensor:
        """Changes the simulated `y`, `[B, J, rows, M]`, before any quantiser."""
        return y

    def recast(self, blocks: Blocks, solve: FirstGuess) -> Blocks:
        """Changes the blocks before a detector solves them, usually by `blocks.with_y`.

        Args:
            blocks: What the detector would be given.
            solve: That detector's scores `[B, N]` for any blocks, should a first guess be needed.
                `solve.covariance(blocks)` is the covariance `[B, J, L, L]` that they imply.
        """
        return blocks

    def groups(self, antennas: int) -> int:
        """Into how many APs, G, `recast` splits each. A chunk then holds that many times fewer."""
        return 1

    def split(self, y: Tensor) -> Tensor:
        """Any rows `[..., J, rows, M]` as the G parts see them, `[..., J · G, rows, M / G]`."""
        return y

    def split_gains(self, gains: Tensor, inputs: Mapping[str, Tensor]) -> Tensor:
        """`[..., J, N]` to `[..., J · G, N]`, given its `inputs` with their axis of APs."""
        return gains

    def join(self, channels: Tensor, aps: int) -> Tensor:
        """Undoes `split`, for that many APs."""
        return channels


def overrides(model: SignalModel, method: str) -> bool:
    return getattr(type(model), method) is not getattr(SignalModel, method)


def fields_by_key(model: SignalModel) -> dict[str, str]:
    """Unless it declares its keys, they are the fields of a dataclass."""
    given: Any = fields(model) if is_dataclass(model) else ()
    names = [item.name for item in given if item.init]
    pairs = zip([key.name for key in model.keys] or names, names, strict=False)
    return {key: name for key, name in pairs if key != OWN}


def settings_of(model: SignalModel) -> dict[str, Any]:
    """Its keys and their values."""
    values = {key: getattr(model, name) for key, name in fields_by_key(model).items()}
    for key, value in values.items():
        if isinstance(value, np.generic):
            values[key] = value.item()
        elif isinstance(value, Tensor) and model.keys:  # a record holds it as plain data
            values[key] = torch.view_as_real(value).tolist()
    return values | ({model.switch: True} if model.switch else {})

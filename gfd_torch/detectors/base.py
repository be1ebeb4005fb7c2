"""The one call that every detector answers."""

import copy
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.utils import _pytree

from gfd_torch._checks import (
    as_tensor,
    is_finite,
    require_flag,
    require_integer,
    require_scores,
    require_type,
)
from gfd_torch._records import WithExtras
from gfd_torch.detectors import mapping, transforms
from gfd_torch.detectors import operator as operator  # an exported program needs it registered
from gfd_torch.detectors.calls import DETECTORS, FIELDS, Call, state_of
from gfd_torch.detectors.inputs import Blocks, Inputs, refuse_unused
from gfd_torch.detectors.recasting import recast
from gfd_torch.priors import ActivityPrior, InterferencePrior
from gfd_torch.signals import PLAIN, Combined, SignalModel
from gfd_torch.signals.combined import CANDIDATE_LABELS
from gfd_torch.solvers.problem import Solution

# Chunks that stay near the cache run fastest on a CPU; a GPU wants as much as it can get.
_CPU_BUDGET, _ACCELERATOR_BUDGET = 16 * 2**20, 2 * 2**30


class _DetectionFields(NamedTuple):
    activity: Tensor
    interference: Tensor | None
    iterations: Tensor
    converged: Tensor


class Detection(WithExtras, _DetectionFields):
    """What a detector found, for N devices and L pilot symbols.

    It is a named tuple that unpacks to its first four attributes. The last four are None unless
    the detector's signal model has them, and mean something only for an active device.

    Attributes:
        activity: `[..., N]`, in [0, 1]. With `gains=None`, each device's estimated gain times its
            activity, in the input's units.
        interference: The power on each pilot symbol, in the input's units: `[..., L]`, or
            `[..., J, L]` for J cooperating access points. None if it is not estimated.
        iterations: `[...]`, the sweeps or iterations that each block took.
        converged: `[...]`, whether each block met the tolerance.
        channels: The estimate of X in y = P X + noise, in the input's units: `[..., N, M]` or
            `[..., J, N, M]`. None unless the detector `estimates_channels`, and was asked to.
        choice: `[..., N]`, which of its pilots each device most likely sent, counted from 0.
        delay: `[..., N]`, each device's most likely delay, in symbols.
        offset: `[..., N]`, each device's most likely frequency offset, in radians a symbol.
        candidate: `[..., N]`, which candidate of your own `SignalModel` it most likely sent.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(2, seed=0)
        >>> found = gfd.JointML()(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> activity, interference, iterations, converged = found
        >>> activity.shape, converged.tolist(), found.delay
        (torch.Size([2, 20]), [True, True], None)
    """

    channels: Tensor | None = None
    choice: Tensor | None = None
    delay: Tensor | None = None
    offset: Tensor | None = None
    candidate: Tensor | None = None

    @property
    def _asdict(self) -> Any:
        """As a property it hides from torch that this is a named tuple, which torch would take
        apart by its four fields, whatever is registered below."""
        return super()._asdict

    def __init_subclass__(cls) -> None:
        _register_as_tree(cls)


def _from_fields(values: Any, names: Any = FIELDS, kind: type[Detection] = Detection) -> Detection:
    return kind(**{"interference": None, **dict(zip(names, values, strict=True))})


def _register_as_tree(kind: type[Detection]) -> None:
    """So that vmap and export can return one whole: with its further fields, and no None."""

    def flatten(found: Detection, keyed: bool = False) -> tuple[list[Any], list[str]]:
        fields = {name: v for name, v in sorted(found.as_dict().items()) if v is not None}
        pairs = [(_pytree.GetAttrKey(name), value) for name, value in fields.items()]
        return pairs if keyed else list(fields.values()), list(fields)

    _pytree._private_register_pytree_node(
        kind,
        flatten,
        partial(_from_fields, kind=kind),
        serialized_type_name=f"{kind.__module__}.{kind.__qualname__}",
        flatten_with_keys_fn=lambda found: flatten(found, keyed=True),
    )


_register_as_tree(Detection)


class Detector(nn.Module):
    """The base class of every detector: an `nn.Module` from received pilots to device activities.

    Call it on the received signal (see `forward`), or use `from_covariance`. It checks its
    arguments, scales them to units of the noise, and solves them in chunks. Results have the
    precision of `y`, and are on the same CPU or GPU. A detector keeps its own copy of each prior.

    To write your own, implement `solve` and set the attributes that differ.

    Gradients reach `y`, `pilots`, `gains` and `noise_power` in every built-in detector but `Gibbs`,
    which refuses. A detector also works under `torch.compile`, `torch.export`, `torch.vmap` and
    `torch.func`, as docs/layers.md explains.

    Args:
        cooperative: Whether J access points (APs) detect jointly. `y`, `gains` and `noise_power`
            then have an axis of APs after their leading axes. It is never guessed from a shape.
        signal: A signal model of a class in `signal_models`, or a list of them. None means
            synchronous devices in flat Rayleigh fading.

    Attributes:
        name: What the commands call it, if it is built in.
        label: What plots call it.
        rank: Its place, from 1, among the built-in detectors that lead a crowded plot. Your own
            come before them, and those with None follow in the study's order.
        returns_probabilities: Whether its scores are meant as posterior probabilities.
        forecasts: Whether they are so nearly the exact posterior that the mean of min(p, 1 - p)
            estimates its own error. Studies then report it.
        revision: Raised when a built-in one's answers change, so that studies run it again.
        needs_gains: Whether it refuses `gains=None`.
        infers_priors: Whether a study may build it without a prior that the blocks' source lacks.
        estimates_interference: Whether `solve` returns the interference powers.
        estimates_channels: Whether its algorithm estimates the channels, which `channels=True` then
            returns. It is False under taps, and under a signal model that loses them.
        signal_models: The classes of signal model that it takes as `signal`.
        refused_signal_models: Those of their subclasses that it does not take.
        threshold: The default for deciding `activity >= threshold`. Training validates it, and it
            is saved in the `state_dict`.
        memory_budget: Roughly the bytes of working memory that one chunk of blocks may use. None
            means 16 MiB a thread on a CPU (96 with a compiled kernel, or when it searches delays,
            offsets or pilots), and 2 GiB on a GPU. Autograd keeps every chunk's graph regardless.
        traceable: Whether `torch.compile` and `torch.export` record the tensor operations of
            `solve`, as they do for a learned detector. It must then take the same steps whatever
            the values. Otherwise they call it as it is, through a custom operator.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch = scenario.sample(2, seed=0)
        >>> class MatchedFilter(gfd.Detector):
        ...     def solve(self, blocks):
        ...         return (blocks.pilots.mH @ blocks.y[:, 0]).abs().square().mean(-1)
        >>> MatchedFilter()(batch.y, batch.pilots, batch.gains, batch.noise_power).activity.shape
        torch.Size([2, 20])
    """

    name = ""
    label = ""
    rank: int | None = None
    returns_probabilities = False
    forecasts = False
    revision = 1
    needs_gains = True
    infers_priors = False
    estimates_interference = False
    estimates_channels = False
    threshold: float = 0.5
    memory_budget: int | None = None
    traceable = False
    _wants_plain_numbers = False  # whether a float for `noise_power` must stay one when traced

    signal_models: tuple[type, ...] = ()
    refused_signal_models: tuple[type, ...] = ()
    signal: Any = None
    signal_model: Combined = PLAIN

    def __init__(self, cooperative: bool = False, *, signal: Any = None) -> None:
        super().__init__()
        DETECTORS[id(self)] = self
        self.cooperative = require_flag("cooperative", cooperative)
        self._take_signal(signal)

    def _take_signal(self, signal: Any) -> None:
        self.signal_model = PLAIN if signal is None else Combined.of(signal)
        self.signal = signal
        for part in self.signal_model.parts():
            if not self.supports(type(part)):
                raise ValueError(
                    f"{type(self).__name__} does not support {type(part).__name__}. The ML and MAP "
                    "detectors take every signal model. To run this one unaware of it, give it "
                    "signal=None."
                )
        if not self.signal_model.keeps_channels or self.signal_model.taps > 1:
            self.estimates_channels = False

    def with_signal(self, signal: Any) -> Self:
        """A copy that shares its weights, under another signal model. No file stores that model.

        Args:
            signal: One that it supports, such as `ImpulsiveNoise()` for a trained detector.
        """
        other = copy.copy(self)
        if not self.signal_model.keeps_channels or self.signal_model.taps > 1:
            del other.estimates_channels
        other._take_signal(signal)
        return other

    @classmethod
    def supports(cls, kind: type[SignalModel]) -> bool:
        """Whether it takes that class of signal model as `signal`."""
        takes = kind.suits_any_detector or issubclass(kind, cls.signal_models)
        return takes and not issubclass(kind, cls.refused_signal_models)

    def forward(
        self,
        y: Tensor,
        pilots: Tensor,
        gains: Tensor | None,
        noise_power: Tensor | float,
        line_of_sight: Tensor | None = None,
        *,
        channels: bool = False,
        **further: Tensor | None,
    ) -> Detection:
        """Detects which of N devices sent their pilots of L symbols to M antennas.

        The model at each access point (AP), with CN(0, 1) fading H and activities a, is

            Y = P diag(a √gains) H + interference + noise.

        Leading axes count blocks and broadcast, so blocks may share their pilots or gains. Any unit
        of power will do, if |y|², `gains`, `noise_power` and an `InterferencePrior` all use it.

        Args:
            y: The received signal, complex: `[..., L, M]`, or `[..., J, L, M]` for J cooperating
                APs. Under `Asynchronous` it has `max_delay` more rows.
            pilots: P, `[..., L, N]`, complex or real, in any normalisation. Under `PilotChoice`
                each device has `choices` columns.
            gains: The linear received power for a pilot entry of magnitude 1: `[..., N]` or
                `[..., J, N]`. None, for unknown gains, works at one AP with every detector
                whose `needs_gains` is False.
            noise_power: The linear noise power in each entry of `y`: a float, `[...]` or
                `[..., J]`.
            line_of_sight: Under `Rician`, the steering rows: `[..., N, M]` or `[..., J, N, M]`.
            channels: Whether to return the algorithm's own estimate of the channels too. A
                detector that makes none leaves them None; `estimate_channels` then gives one.
            **further: Any other input that its signal model declares.

        Returns:
            A `Detection`, whose `activity` is `[..., N]`.
        """
        given = {"y": y, "pilots": pilots, "gains": gains, "noise_power": noise_power}
        more = {"line_of_sight": line_of_sight, "channels": require_flag("channels", channels)}
        return self._dispatch({**given, **more, **further})

    def from_covariance(
        self,
        covariance: Tensor,
        num_antennas: int,
        pilots: Tensor,
        gains: Tensor | None,
        noise_power: Tensor | float,
    ) -> Detection:
        """Detects from the sample covariance Y Yᴴ / M, with the answer that Y itself would give.

        Rician fading needs Y, so it is refused here.

        Args:
            covariance: `[..., L, L]`, or `[..., J, L, L]` for J cooperating access points. Compute
                it in complex128 if gains are far apart.
            num_antennas: M, the number of columns that Y had.
            pilots: `[..., L, N]`, as for `forward`.
            gains: `[..., N]`, `[..., J, N]` or None, as for `forward`.
            noise_power: A float, `[...]` or `[..., J]`, as for `forward`.

        Returns:
            A `Detection`, whose `activity` is `[..., N]`.

        Examples:
            >>> import gfd_torch as gfd
            >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
            >>> batch = scenario.sample(2, seed=0)
            >>> covariance = batch.y @ batch.y.mH / 64
            >>> found = gfd.JointML().from_covariance(
            ...     covariance, 64, batch.pilots, batch.gains, batch.noise_power
            ... )
            >>> (found.activity >= 0.5).equal(batch.activity)
            True
        """
        given = {"y": covariance, "pilots": pilots, "gains": gains, "noise_power": noise_power}
        return self._dispatch({**given, "_antennas": require_integer("num_antennas", num_antennas)})

    def _dispatch(self, given: dict[str, Any]) -> Detection:
        """Every call passes here, and is handed to whichever of torch's transforms needs it."""
        if torch.compiler.is_compiling() or transforms.inside_trace.get():
            from gfd_torch.detectors import tracing

            return _from_fields(tracing.apply(self, given))
        if transforms.is_under_torch_func():
            state = state_of(self)
            if any(map(transforms.is_mapped, (*given.values(), *state))):
                for name, value in given.items():
                    if value is not None and not isinstance(value, int | float):
                        given[name] = as_tensor(name, value)
                return _from_fields(mapping.apply(Call.run, *Call.of(self, given, state)))
        return self._answer(given)

    def _answer(self, given: dict[str, Any]) -> Detection:
        """The eager call. With "_antennas", "y" is a covariance."""
        further = dict(given)
        y, pilots, gains, noise_power = map(further.pop, ("y", "pilots", "gains", "noise_power"))
        channels, antennas = further.pop("channels", False), further.pop("_antennas", None)
        refuse_unused(self.signal_model, further)
        if gains is None:
            self._check_without_gains()
        inputs = Inputs(
            y, pilots, gains, noise_power, self.cooperative, self.signal_model, further, antennas
        )
        inputs.wants_channels = channels and self.estimates_channels
        return self._detect(inputs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        DETECTORS[id(self)] = self

    def get_extra_state(self) -> Tensor:
        """The threshold, which `state_dict` carries with the weights that it was validated on."""
        return torch.tensor(self.threshold, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Restores the threshold from a `state_dict`."""
        self.threshold = state.item()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        state_dict.setdefault(f"{prefix}_extra_state", self.get_extra_state())  # older ones lack it
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def solve(self, blocks: Blocks) -> Solution | Tensor:
        """Scores one chunk of checked blocks. This is the method that a subclass implements.

        Args:
            blocks: B blocks, with powers in units of the noise.

        Returns:
            Scores `[B, N]`, or a `Solution` that says more. If the gains are unknown, return each
                device's power in units of the noise; the caller gets it in their own units.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement solve(self, blocks).")

    def _solve(self, blocks: Blocks) -> Solution:
        """Calls `solve`, and checks its answer. Older subclasses override this, so it stays."""
        found = self.solve(blocks)
        scores, shape = found[0] if isinstance(found, tuple) else found, blocks.gains[:, 0].shape
        require_scores(f"{type(self).__name__}.solve", scores, shape, "score")
        if isinstance(found, Tensor):
            once = torch.ones(shape[0], dtype=torch.long, device=found.device)
            found = Solution(found, None, once, once.bool())
        if self.estimates_interference and found.interference is None:
            raise ValueError(
                f"{type(self).__name__} sets `estimates_interference`, so its solve must return a "
                "Solution that holds the interference, [B, J, L]."
            )
        return found

    def _chunk_size(self, inputs: Inputs) -> int | None:
        """None for a traced program, which serves any number of blocks and so takes them all."""
        if inputs.is_traced:
            return None
        block_bytes = self._block_bytes(inputs) * self.signal_model.groups(inputs.antennas)
        block_bytes += 32 * inputs.signal.shape[-3:].numel()
        if inputs.wants_channels:
            block_bytes += 48 * inputs.aps * inputs.devices * inputs.antennas
        return max(1, (self.memory_budget or self._usual_budget(inputs)) // block_bytes)

    def _usual_budget(self, inputs: Inputs) -> int:
        return (
            _CPU_BUDGET * torch.get_num_threads() if inputs.signal.is_cpu else _ACCELERATOR_BUDGET
        )

    def _block_bytes(self, inputs: Inputs) -> int:
        """The working memory of one block, beyond its signal."""
        return 64 * inputs.aps * inputs.length * (inputs.devices + 3 * inputs.length)

    def _check_without_gains(self) -> None:
        for part in self.signal_model.parts():
            if part.needs_gains:
                title = part.title or type(part).__name__
                raise ValueError(f"{title} and `gains=None` cannot go together. Pass the gains.")
        if self.needs_gains or self.cooperative:
            raise ValueError(
                f"{'Cooperative detection' if self.cooperative else type(self).__name__} needs "
                "`gains`. Without them, use a detector that estimates them at one AP, such as "
                "JointML."
            )

    def _layout(
        self, aps: int, rows: int, antennas: int, devices: int, dtype: torch.dtype, channels: bool
    ) -> dict[str, tuple[tuple[int, ...], torch.dtype]]:
        """The fields that its `Detection` will have, with their shapes for one block, and types."""
        per_ap, real = (aps,) if self.cooperative else (), dtype.to_real()
        layout: dict[str, Any] = {"activity": ((devices,), real)}
        layout |= {"iterations": ((), torch.long), "converged": ((), torch.bool)}
        if self.estimates_interference:
            layout["interference"] = (*per_ap, rows), real
        if channels and self.estimates_channels:
            layout["channels"] = (*per_ap, devices, antennas), dtype
        for name, kind in self.signal_model.labels.items():
            if name in CANDIDATE_LABELS:
                layout[name] = (devices,), real if kind is float else torch.long
        return layout

    def _detect(self, inputs: Inputs) -> Detection:
        y, rows = inputs.signal, slice(0, 0)
        sizes = inputs.aps, inputs.length, inputs.antennas, inputs.devices
        fields = {
            name: y.new_empty((inputs.count, *shape), dtype=dtype)
            for name, (shape, dtype) in self._layout(*sizes, y.dtype, inputs.wants_channels).items()
        }
        with _no_autocast(y.device):
            for blocks in inputs.chunks(self._chunk_size(inputs)):
                found = self._detect_chunk(blocks, inputs)
                rows = slice(rows.stop, rows.stop + blocks.gains.shape[0])
                fields = {name: field for name, field in fields.items() if name in found}
                for name, field in fields.items():
                    field[rows] = found[name]
        message = (
            f"{type(self).__name__} gave NaN or ran out of floating-point range. Check that `y`, "
            "`gains` and `noise_power` are in the same linear units."
        )
        if inputs.is_traced:
            transforms.require_later(fields["activity"].isfinite(), message)
        elif not all(is_finite(fields[name]) for name in fields.keys() & {"activity", "channels"}):
            raise ValueError(message)
        shaped = [field.view((*inputs.leading, *field.shape[1:])) for field in fields.values()]
        return _from_fields(shaped, fields)

    def _detect_chunk(self, blocks: Blocks, inputs: Inputs) -> dict[str, Tensor]:
        """The fields of the `Detection`, in the caller's units."""
        model, noise = self.signal_model, blocks.noise_power
        found = self._solve(changed := recast(model, blocks, self._solve))
        fields = {"iterations": found.iterations, "converged": found.converged}
        fields["activity"] = found.activity if inputs.known_gains else found.activity * noise
        aps = slice(None) if self.cooperative else 0
        if self.estimates_interference and (powers := found.interference) is not None:
            if powers.shape[1] > inputs.aps:  # the signal model has split each AP
                powers = powers.unflatten(1, (inputs.aps, -1)).mean(2)
            fields["interference"] = (powers * noise[..., None])[:, aps]
        if inputs.wants_channels and (estimate := found.channels) is not None:
            if changed.groups > 1:
                estimate = model.join(estimate, inputs.aps)
            fields["channels"] = self._channels_of(estimate, blocks)[:, aps]
        if model.has_candidates:
            chosen = (
                torch.zeros_like(found.activity) if found.candidate is None else found.candidate
            )
            fields |= model.decode(inputs.structure, chosen.long(), inputs.length)
        return fields

    def _channels_of(self, estimate: Any, blocks: Blocks) -> Tensor:
        """A `Solution`'s channels, checked, with an axis of APs and in the caller's units."""
        shape = [*blocks.gains.shape, blocks.num_antennas]
        allowed = [shape] if self.cooperative else [shape, [shape[0], *shape[2:]]]
        if not isinstance(estimate, Tensor) or [*estimate.shape] not in allowed:
            got = [*estimate.shape] if isinstance(estimate, Tensor) else type(estimate)
            raise ValueError(
                f"{type(self).__name__}.solve must return `channels` as a tensor of shape {shape}, "
                f"a row for each block, AP and device, but it returned {got}."
            )
        return estimate.reshape(shape) * blocks.noise_power.sqrt()[..., None, None]


def input_names(detector: Detector) -> list[str]:
    """The keywords that its signal models add to its call. An idle model's are ignored."""
    return [name for model in detector.signal_model.models for name in model.inputs]


def own_activity_prior(prior: ActivityPrior) -> ActivityPrior:
    """A checked copy, so that moving or loading a detector leaves a scenario's prior alone."""
    require_type("activity_prior", prior, ActivityPrior, "IndependentPrior(0.05)")
    return copy.deepcopy(prior)


def own_interference_prior(prior: InterferencePrior) -> InterferencePrior:
    require_type("interference_prior", prior, InterferencePrior, "scenario.interference_prior()")
    return copy.deepcopy(prior)


def _no_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()

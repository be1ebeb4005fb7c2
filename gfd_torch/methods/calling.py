"""Calling a user's detector in the way that it expects, and checking what comes back."""

import inspect
import itertools
import math
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from gfd_torch._checks import as_real
from gfd_torch._random import global_state, seeded
from gfd_torch.detectors import Detection, Detector
from gfd_torch.detectors.base import input_names
from gfd_torch.learned.network import in_usual_order
from gfd_torch.methods.method import Method, is_library
from gfd_torch.simulation import Batch

PROBED_BLOCKS = 3


class DetectorError(ValueError):
    """A detector raised an error, returned something other than scores, or failed a check.

    `compare` raises it once the other detectors have finished, and `check_detector` with a line for
    each failed check.

    Attributes:
        results: From `compare`, the `Results` of all the detectors that did not fail.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> def broken(y, pilots, gains, noise_power):
        ...     return None
        >>> try:
        ...     gfd.compare([broken, "joint_ml"], scenario, realizations=4, progress=False)
        ... except gfd.DetectorError as error:
        ...     print([row["detector"] for row in error.results.rows])
        ['joint_ml', 'genie']
    """

    results: Any = None


class _BadScores(ValueError):
    """What was returned, in words that follow the detector's name."""


class Found(NamedTuple):
    scores: Tensor  # [B, N], in single or double precision
    converged: Tensor  # [B]
    seconds: float  # inside the detector, for all the blocks
    choice: Tensor | None = None  # [B, N], the pilot that it takes each device to have sent


class Form(NamedTuple):
    """One way to call a detector."""

    numpy: bool = False
    dtype: torch.dtype | None = None  # the complex type, if the blocks' own will not do
    gradients: bool = False  # whether it needs autograd switched on
    block_axis: bool = True
    one_by_one: bool = False

    def __str__(self) -> str:
        blocks = "a batch" if self.block_axis else "one block"
        return f"{blocks} as {'NumPy arrays' if self.numpy else 'torch tensors'}"


class Caller:
    """A block's scores never depend on its batch: a detector for which they would, or that draws
    random numbers, is given one block at a time, with the global generators seeded for it."""

    def __init__(self, call: Any, label: str, method: Method) -> None:
        self.call, self.label, self.method = call, label, method
        self.trusted, self._ordered = is_library(call), in_usual_order(call)
        self.form: Form | None = None
        self._inputs = _input_names(call)
        self.batches_differ = False  # whether it takes a batch, and then gives other scores

    def prepare(self, batch: Batch) -> None:
        """Finds how to call it, on a few blocks. This also keeps compiling out of the times."""
        batch = rows_of(batch, slice(PROBED_BLOCKS))
        if self.trusted:
            self.form = Form()
            self(rows_of(batch, slice(1)), 0)
            return
        with warnings.catch_warnings(action="ignore"), seeded(0):
            before = global_state()
            alone, together = self._working_forms(rows_of(batch, slice(1)))
            self.form = (alone or together or Form())._replace(one_by_one=True)
            if together and (self.method.batched or before == global_state()):
                self.form = together if self._batches_alike(together, batch) else self.form

    def __call__(self, batch: Batch, first: int, key: tuple[int, ...] = (), of: str = "") -> Found:
        """`first` is the number of the batch's first block, and `of` says which blocks those
        are."""
        assert self.form is not None
        count = len(batch.y)
        if self.form.one_by_one and count > 1:
            each = [self(rows_of(batch, slice(k, k + 1)), first + k, key, of) for k in range(count)]
            scores, converged, seconds, choices = zip(*each, strict=True)
            choice = None if choices[0] is None else torch.cat(choices)
            return Found(torch.cat(scores), torch.cat(converged), sum(seconds), choice)
        try:
            with ExitStack() as context:
                if not self.trusted:
                    context.enter_context(seeded(*key, first))
                found = self._attempt(self.form, batch)
        except Exception as error:
            for k in range(count * (count > 1)):  # the block at fault fails alone too
                self(rows_of(batch, slice(k, k + 1)), first + k, key, of)
            blocks = f"block {first}" if count == 1 else f"blocks {first} to {first + count - 1}"
            raise self._failure(error, f"{of}{blocks}", self.form) from error
        if (has_nan := found.scores.isnan().any(1)).any():
            raise DetectorError(
                f"The detector {self.label!r} returned NaN on {of}block "
                f"{first + int(has_nan.int().argmax())}. Look for a division by zero, or an "
                "overflow."
            )
        return found

    def changes_inputs(self, batch: Batch) -> bool:
        assert self.form is not None
        given, kept = (self._arguments(self.form, rows_of(batch, slice(1))) for _ in range(2))
        with torch.set_grad_enabled(self.form.gradients), _evaluating(self.call), seeded(0):
            self._invoke(given)
        pairs = zip(given, kept, strict=True)
        return not all(np.all(np.asarray(mine == theirs)) for mine, theirs in pairs)

    def _arguments(self, form: Form, batch: Batch) -> list[Any]:
        y = batch.y
        if isinstance(self.call, Detector) and type(self.call).forward is Detector.forward:
            # One that knows of no delay, or of a shorter one, listens for only that long.
            y = y[..., : self.call.signal_model.rows(*batch.pilots.shape[-2:]), :]
        arguments = [y, batch.pilots, batch.gains, batch.noise_power]
        arguments += [getattr(batch, name, None) for name in self._inputs]
        return arguments if self.trusted else [_as_wanted(part, form) for part in arguments]

    def _invoke(self, arguments: list[Any]) -> Any:
        y, pilots, gains, noise_power, *further = arguments
        extra = {k: v for k, v in zip(self._inputs, further, strict=True) if v is not None}
        return self._ordered(y, pilots, gains, noise_power, **extra)

    def _candidates(self, dtype: torch.dtype) -> Iterator[Form]:
        other = torch.complex64 if dtype == torch.complex128 else torch.complex128
        modules = isinstance(self.call, nn.Module)
        libraries = [False] if modules else [False, True]
        for gradients, precision, numpy in itertools.product(
            (False, True),
            (None, other),
            libraries if self.method.numpy is None else [self.method.numpy],
        ):
            yield Form(numpy, precision, gradients)

    def _working_forms(self, block: Batch) -> tuple[Form | None, Form | None]:
        """The first way that works, without an axis of blocks and with one."""
        failures, fallback = [], None
        for form in self._candidates(block.y.dtype):
            if fallback and not form.numpy:
                break
            working: dict[bool, Form] = {}
            for axis in (False, True) if self.method.batched is None else (self.method.batched,):
                try:
                    self._attempt(variant := form._replace(block_axis=axis), block)
                    working[axis] = variant
                except Exception as error:
                    failures.append((error, variant))
            if working:
                fallback = working.get(False), working.get(True)
                # NumPy code often runs on tensors too, but its methods then mean other things.
                if form.numpy or not self._gave_array:
                    break
        if fallback:
            return fallback
        furthest, form = max(failures, key=lambda failure: _progress(failure[0]))
        raise self._failure(furthest, "block 0", form) from furthest

    def _batches_alike(self, form: Form, batch: Batch) -> bool:
        if self.method.batched:
            return True
        assert self.form is not None
        try:
            together = self._attempt(form, batch).scores
            singles = (rows_of(batch, slice(k, k + 1)) for k in range(len(together)))
            alone = torch.cat([self._attempt(self.form, block).scores for block in singles])
        except Exception:
            return False
        typical = alone.nan_to_num(0, 0, 0).abs().mean().item()
        self.batches_differ = not torch.allclose(together.to(alone), alone, 1e-4, 1e-5 * typical)
        return len(alone) > 1 and not self.batches_differ

    def _attempt(self, form: Form, batch: Batch) -> Found:
        arguments = self._arguments(form, batch)
        start = time.perf_counter()
        with torch.set_grad_enabled(form.gradients), _evaluating(self.call):
            returned = self._invoke(arguments)
        if batch.y.is_cuda:
            torch.cuda.synchronize(batch.y.device)
        seconds = time.perf_counter() - start
        detection = returned if isinstance(returned, Detection) else None
        returned = returned if detection is None else detection.activity
        self._gave_array = isinstance(returned, np.ndarray)
        (blocks, devices), pilots = batch.activity.shape, batch.pilots.shape[-1]
        choice = None if detection is None else detection.choice
        by_pilot = pilots > devices and math.prod(getattr(returned, "shape", ())) == blocks * pilots
        scores = _as_scores(returned, (blocks, pilots if by_pilot else devices), form.block_axis)
        if by_pilot:  # a device is as likely as its likeliest pilot
            scores, choice = scores.unflatten(1, (devices, -1)).max(-1)
        elif choice is not None:
            choice = _as_scores(choice, (blocks, devices), form.block_axis).long()
        settled = True if detection is None or detection.converged is None else detection.converged
        converged = torch.as_tensor(settled).bool().cpu().reshape(-1).expand(len(scores))
        return Found(scores, converged, seconds, choice)

    def _failure(self, error: Exception, where: str, form: Form) -> DetectorError:
        if isinstance(error, _BadScores):
            return DetectorError(f"The detector {self.label!r}, on {where}, {error}")
        if self.trusted:
            return DetectorError(f"The detector {self.label!r} failed on {where}: {error}")
        frames = [f for f in _frames(error) if "site-packages" not in f.filename] or _frames(error)
        place = f" (at {frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
        return DetectorError(
            f"The detector {self.label!r} raised {type(error).__name__} on {where}: "
            f"{str(error).strip()[:300]}{place}. It was called with (y, pilots, gains, "
            f"noise_power) for {form}."
        )


def rows_of(batch: Batch, rows: slice) -> Batch:
    parts = batch._asdict() | vars(batch)
    return batch._replace(
        **{name: part[rows] for name, part in parts.items() if isinstance(part, Tensor)}
    )


def _input_names(call: Any) -> list[str]:
    if isinstance(call, Detector):
        return input_names(call)
    try:
        return [
            *inspect.signature(getattr(call, "forward", call)).parameters.keys() & {"line_of_sight"}
        ]
    except (TypeError, ValueError):
        return []


def _as_wanted(argument: Any, form: Form) -> Any:
    """A copy, as the next detector must get the same blocks whatever this one does to them."""
    if not isinstance(argument, Tensor):
        return argument
    dtype = argument.dtype
    if form.dtype is not None:
        dtype = form.dtype if argument.is_complex() else form.dtype.to_real()
    tensor = argument if form.block_axis else argument[0]
    tensor = tensor.to(dtype, memory_format=torch.contiguous_format, copy=True)
    return tensor.numpy(force=True) if form.numpy else tensor


def _as_scores(returned: Any, shape: tuple[int, int], block_axis: bool) -> Tensor:
    if isinstance(returned, tuple) or returned is None:
        raise _BadScores(
            f"returned {'nothing' if returned is None else 'a tuple'}. Return the scores alone, "
            "or a Detection."
        )
    try:
        scores = as_real("scores", returned).detach()
    except ValueError as error:
        raise _BadScores(f"returned something other than real scores. {error}") from None
    wanted = list(shape if block_axis else shape[1:])
    if [size for size in scores.shape if size != 1] != [size for size in shape if size != 1]:
        raise _BadScores(
            f"returned shape {list(scores.shape)}. Expected {wanted}: a score for each device"
            f"{' of each block' * block_axis}."
        )
    scores = scores if scores.dtype == torch.float32 else scores.double()
    return scores.reshape(shape).to("cpu", copy=True)  # it may write over its own array next time


@contextmanager
def _evaluating(call: Any) -> Iterator[None]:
    training = [m for m in call.modules() if m.training] if isinstance(call, nn.Module) else []
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True


def _frames(error: Exception) -> list[traceback.FrameSummary]:
    """Those outside this library."""
    package = __file__.rpartition("methods")[0]
    return [
        f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(package)
    ]


def _progress(error: Exception) -> tuple[bool, list[int]]:
    """How far a call got. The furthest failure is the user's, and the others are our guesses."""
    own = [frame for frame in _frames(error) if "site-packages" not in frame.filename]
    return isinstance(error, _BadScores), [frame.lineno or 0 for frame in own[:1]]

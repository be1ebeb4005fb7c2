"""Calling a user's detector in the way that it expects."""

import re
import time
import traceback
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from gfd_torch import _naming
from gfd_torch._random import global_state, seeded
from gfd_torch.detectors import Detector
from gfd_torch.detectors.base import input_names
from gfd_torch.methods.method import Method, is_library
from gfd_torch.methods.returned import BadReturn, Found, checked
from gfd_torch.signals.combined import CANDIDATE_LABELS
from gfd_torch.simulation import Batch

PROBED_BLOCKS = 3
_USUAL = ("y", "pilots", "gains", "noise_power")
# The fields of a batch that a receiver does not know.
_LABELS = ("activity", "channels", "true_channels", "bits", *CANDIDATE_LABELS)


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


class Form(NamedTuple):
    """One way to call a detector."""

    numpy: bool = False
    dtype: torch.dtype | None = None  # the complex type, if the blocks' own will not do
    gradients: bool = False  # whether it needs autograd switched on
    block_axis: bool = True
    one_by_one: bool = False

    def __str__(self) -> str:
        blocks = "one block at a time" if self.one_by_one or not self.block_axis else "a batch"
        kind = "NumPy arrays" if self.numpy else "torch tensors"
        if self.dtype:
            kind += f" in {'single' if self.dtype.itemsize == 8 else 'double'} precision"
        return f"{blocks}, as {kind}{', with autograd on' if self.gradients else ''}"


class Caller:
    """A block's scores never depend on its batch: a detector for which they would, or that draws
    random numbers, is given one block at a time, with the global generators seeded for it.

    Attributes:
        form: How it is called, once it has been prepared.
        given: The fields of a batch that it gets.
        outputs: What it returns beside its scores.
        batches_differ: Whether it takes a batch, and then gives other scores.
    """

    def __init__(self, call: Any, label: str, method: Method, channels: bool = False) -> None:
        self._keywords: dict[str, Any] = {}
        if isinstance(call, partial) and isinstance(call.func, nn.Module) and not call.args:
            call, self._keywords = call.func, dict(call.keywords)
        if channels and getattr(call, "estimates_channels", False):
            self._keywords["channels"] = True
        self.call, self.label, self.method, self.trusted = call, label, method, is_library(call)
        self._is_plain_detector = getattr(type(call), "forward", None) is Detector.forward
        self.form: Form | None = None
        self.given: list[str] = []
        self.outputs: Collection[str] = ()
        self.batches_differ = False
        self._by_position, self._why_singly = 0, ""

    def prepare(self, batch: Batch, labels: Collection[str] = ()) -> None:
        """Finds how to call it, on a few blocks. This also keeps compiling out of the times.

        `labels` are those that the blocks' signal model adds.
        """
        batch, self._labels = batch.take(slice(PROBED_BLOCKS)), {*_LABELS, *labels}
        self._bind(batch.as_dict())
        if self.trusted:
            self.form = Form()
            self(batch.take(slice(1)), 0)
            return
        with warnings.catch_warnings(action="ignore"), seeded(0):
            before = global_state()
            forms = self._working_forms(batch.take(slice(1)))
            self.form = forms[0]._replace(one_by_one=True)
            if self.method.batched:
                self.form = forms[0]
            elif before != global_state():
                self._why_singly = "it draws random numbers"
            elif forms[-1].block_axis and self._batches_alike(forms[-1], batch):
                self.form = forms[-1]
        if self._why_singly and np.ndim(batch.noise_power) and "noise_power" in self.given:
            self._why_singly += ". Note that `noise_power` has an axis of blocks here"

    def account(self) -> str:
        """How it is called, in words that follow its name."""
        assert self.form is not None
        why = f", because {self._why_singly}" * bool(self._why_singly and self.form.one_by_one)
        truth = [name for name in self.given if name in self._labels]
        told = f" It is told the true {' and '.join(truth)}." * bool(truth)
        return f"gets ({', '.join(self.given)}) for {self.form}{why}.{told}"

    def __call__(self, batch: Batch, first: int, key: tuple[int, ...] = (), of: str = "") -> Found:
        """`first` is the number of the batch's first block, and `of` says which blocks those
        are."""
        assert self.form is not None
        count = len(batch.y)
        singly = (self(batch.take(slice(k, k + 1)), first + k, key, of) for k in range(count))
        if self.form.one_by_one and count > 1:
            scores, seconds, more = zip(*singly, strict=True)
            if any(one.keys() != more[0].keys() for one in more):
                raise DetectorError(
                    f"The detector {self.label!r} must return the same outputs for every block."
                )
            joined = {name: torch.cat([one[name] for one in more]) for name in more[0]}
            return Found(torch.cat(scores), sum(seconds), joined)
        try:
            with nullcontext() if self.trusted else seeded(*key, first):
                found = self._attempt(self.form, batch)
        except Exception as error:
            if count > 1:
                list(singly)  # the block at fault fails alone too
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
        given, kept = (self._arguments(self.form, batch.take(slice(1))) for _ in range(2))
        with torch.set_grad_enabled(self.form.gradients), evaluating(self.call), seeded(0):
            self._invoke(given)
        pairs = zip(given, kept, strict=True)
        return not all(np.all(np.asarray(mine == theirs)) for mine, theirs in pairs)

    def _bind(self, fields: Mapping[str, Any]) -> None:
        """It gets the fields that its arguments name. If the first four arguments have names of
        its own, they are the usual four by position. A label goes only to an argument that has
        no default."""
        if self._is_plain_detector:
            self.given = [*_USUAL, *(name for name in input_names(self.call) if name in fields)]
            return
        parameters, needed = _naming.parameters(self.call), _naming.required(self.call)
        bound = {*self._keywords, *getattr(self.call, "keywords", ())}
        offered = [name for name in fields if name in needed or name not in self._labels | bound]
        if isinstance(self.call, Detector) and "line_of_sight" not in input_names(self.call):
            offered = [name for name in offered if name != "line_of_sight"]
        kinds = {p.kind.name for p in parameters.values()}
        first = [p.name for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD][:4]
        has_room = len(first) == 4 or "VAR_POSITIONAL" in kinds or not parameters
        all_named = {*first} <= {*offered} and not kinds & {"VAR_POSITIONAL", "POSITIONAL_ONLY"}
        moved = any(a != b and a in offered for a, b in zip(first, _USUAL, strict=False))
        by_name = parameters and (all_named or (moved and {*needed} <= {*offered, *bound}))
        if has_room and not by_name:
            self._by_position, bound = len(_USUAL), {*first, *bound}
        try:
            names = _naming.named(self.call, offered, f"The detector {self.label!r}", bound)
        except ValueError as error:
            raise DetectorError(str(error)) from None
        self.given = [*_USUAL[: self._by_position], *names]

    def _arguments(self, form: Form, batch: Batch) -> list[Any]:
        fields = batch.as_dict()
        if self._is_plain_detector:
            # One that knows of no delay, or of a shorter one, listens for only that long.
            fields["y"] = batch.y[..., : self.call.signal_model.rows(*batch.pilots.shape[-2:]), :]
        arguments = [fields[name] for name in self.given]
        return arguments if self.trusted else [_as_wanted(part, form) for part in arguments]

    def _invoke(self, arguments: list[Any]) -> Any:
        named = list(zip(self.given, arguments, strict=True))[self._by_position :]
        return self.call(*arguments[: self._by_position], **dict(named), **self._keywords)

    def _working_forms(self, block: Batch) -> list[Form]:
        """The first way that works: without an axis of blocks, with one, or both.

        It tries tensors and then NumPy arrays. Another precision, or autograd, is tried only if
        an error speaks of it.
        """
        libraries = [False] if isinstance(self.call, nn.Module) else [False, True]
        forms = [Form(k) for k in (libraries if self.method.numpy is None else [self.method.numpy])]
        other = torch.complex64 if block.y.dtype == torch.complex128 else torch.complex128
        failures: list[tuple[Exception, Form]] = []
        found: list[Form] = []
        for form in forms:
            if found and not form.numpy:
                break
            working = []
            for axis in (False, True) if self.method.batched is None else (self.method.batched,):
                try:
                    self._attempt(variant := form._replace(block_axis=axis), block)
                    working.append(variant)
                except Exception as error:
                    failures.append((error, variant))
                    forms += [f for f in _cures(form, error, other) if f not in forms]
            found = working or found
            # NumPy code often runs on tensors too, but its methods then mean other things.
            if working and (form.numpy or not self._gave_array):
                break
        if found:
            return found
        furthest, form = max(failures, key=lambda failure: _progress(failure[0]))
        raise self._failure(furthest, "block 0", form) from furthest

    def _batches_alike(self, form: Form, batch: Batch) -> bool:
        assert self.form is not None
        try:
            together = self._attempt(form, batch).scores
            singles = (batch.take(slice(k, k + 1)) for k in range(len(together)))
            alone = torch.cat([self._attempt(self.form, block).scores for block in singles])
        except Exception as error:
            self._why_singly = f"it fails on a batch ({' '.join(str(error).split())[:100]})"
            return False
        typical = alone.nan_to_num(0, 0, 0).abs().mean().item()
        self.batches_differ = not torch.allclose(together.to(alone), alone, 1e-4, 1e-5 * typical)
        if self.batches_differ:
            self._why_singly = "a batch gives it other scores"
        return len(alone) > 1 and not self.batches_differ

    def _attempt(self, form: Form, batch: Batch) -> Found:
        arguments = self._arguments(form, batch)
        start = time.perf_counter()
        with torch.set_grad_enabled(form.gradients), evaluating(self.call):
            returned = self._invoke(arguments)
        if batch.y.is_cuda:
            torch.cuda.synchronize(batch.y.device)
        found = checked(returned, batch, form.block_axis, time.perf_counter() - start)
        scores = returned["activity"] if isinstance(returned, Mapping) else returned
        self._gave_array = isinstance(getattr(scores, "activity", scores), np.ndarray)
        self.outputs = list(found.more)
        return found

    def _failure(self, error: Exception, where: str, form: Form) -> DetectorError:
        if isinstance(error, BadReturn):
            return DetectorError(f"The detector {self.label!r}, on {where}, {error}")
        if self.trusted:
            return DetectorError(f"The detector {self.label!r} failed on {where}: {error}")
        frames = [f for f in _frames(error) if "site-packages" not in f.filename] or _frames(error)
        place = f" (at {frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
        return DetectorError(
            f"The detector {self.label!r} raised {type(error).__name__} on {where}: "
            f"{str(error).strip()[:300]}{place}. It was called with "
            f"({', '.join(self.given)}) for {form}."
        )


def _cures(form: Form, error: Exception, other_precision: torch.dtype) -> Iterator[Form]:
    text = f"{type(error).__name__} {error}"
    if re.search("grad|backward", text):
        yield form._replace(gradients=True)
    if re.search("Assertion|(?i:d?type\\b|float|double|precision|complex)", text):
        yield form._replace(dtype=other_precision)


def _as_wanted(argument: Any, form: Form) -> Any:
    """A copy, as the next detector must get the same blocks whatever this one does to them."""
    if not isinstance(argument, Tensor):
        return argument
    dtype = argument.dtype
    if form.dtype is not None and (argument.is_complex() or argument.is_floating_point()):
        dtype = form.dtype if argument.is_complex() else form.dtype.to_real()
    tensor = argument if form.block_axis else argument[0]
    tensor = tensor.to(dtype, memory_format=torch.contiguous_format, copy=True)
    return tensor.numpy(force=True) if form.numpy else tensor


@contextmanager
def evaluating(call: Any) -> Iterator[None]:
    """Puts a module in evaluation mode, and then each of its parts back as it was."""
    modes = [(m, m.training) for m in call.modules()] if isinstance(call, nn.Module) else []
    try:
        if any(training for _, training in modes):
            call.eval()
        yield
    finally:
        for module, training in modes:
            module.training = training


def _frames(error: Exception) -> list[traceback.FrameSummary]:
    """Those outside this library."""
    package = __file__.rpartition("methods")[0]
    frames = traceback.extract_tb(error.__traceback__)
    return [frame for frame in frames if not frame.filename.startswith(package)]


def _progress(error: Exception) -> tuple[bool, list[int]]:
    """How far a call got. The furthest failure is the user's, and the others are our guesses."""
    own = [frame for frame in _frames(error) if "site-packages" not in frame.filename]
    return isinstance(error, BadReturn), [frame.lineno or 0 for frame in own[:1]]

"""Whether a checkpoint is of the training that is asked for now.

No digest sees all that a user's code depends on, such as a global. So each checkpoint also keeps
what the source, the network, the loss and the optimiser did, and they are made to do it again.
"""

import copy
import math
import platform
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback
from torch import nn

from gfd_torch._fingerprint import CodeDigest, checksums, fingerprint
from gfd_torch._random import seeded
from gfd_torch._version import __version__
from gfd_torch.detectors import Detector
from gfd_torch.learned.export import stored_state
from gfd_torch.priors.base import Prior
from gfd_torch.sources.base import CHECKSUM_TOLERANCE, block_checksums
from gfd_torch.training.checkpoints import weights_of
from gfd_torch.training.data import AnnotatedBatch, BlockStream, bare
from gfd_torch.training.module import DetectorTask
from gfd_torch.training.networks import unless_on_a_gpu
from gfd_torch.training.optimisers import arguments_for

REPLAY = "gfd_torch_replay"  # where a checkpoint holds the record
FIRST_WEIGHTS, OPTIMISER = "the first weights", "the optimiser or its schedule"
# How far results may differ, beyond what rounding is seen to do: here, and on another machine.
_TOLERANCE, _TOLERANCE_ELSEWHERE = 1e-5, 1e-3
_REHEARSED_STEPS = 20_000


class Replay(Callback):
    """Made before training. It adds its record to each checkpoint, and compares stored ones.

    Attributes:
        outdated: The `changes` of a checkpoint that training goes on from in spite of them.
    """

    def __init__(self, task: DetectorTask, data: BlockStream) -> None:
        self.task, self.data, self.untrained = task, data, _copied(task)
        self.first_weights = _weight_checksums(task.detector)
        self.software = [platform.python_version(), str(torch.__version__), __version__]
        self.hardware = torch.backends.cpu.get_cpu_capability()
        self.digests = {
            "the network's code": CodeDigest(task.detector, code_only=True).value,
            "the network's attributes or priors": _attributes(task.detector),
            "the loss's code": CodeDigest(task.own_loss, code_only=True).value,
            "the optimiser's code": CodeDigest(task.make_optimizer, code_only=True).value,
        }
        self._latest: dict[str, Any] = {}
        self.outdated: list[str] = []

    def on_save_checkpoint(
        self, trainer: Trainer, task: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if not trainer.is_global_zero:
            return
        if not self._latest:
            total = int(trainer.estimated_stepping_batches)
            names = ("software", "hardware", "digests", "first_weights", "blocks")
            self._latest = {name: getattr(self, name) for name in names}
            self._latest |= {"total_steps": total, "optimiser": self._optimiser(total)}
        if self._latest.get("step") != trainer.global_step:
            results = self._results(checkpoint["state_dict"])
            self._latest |= {"step": trainer.global_step, "results": results}
        checkpoint[REPLAY] = self._latest

    def on_load_checkpoint(self, trainer: Trainer, task: Any, checkpoint: dict[str, Any]) -> None:
        """Lightning restores all of a checkpoint. This replaces the parts that no longer hold."""
        if set(self.outdated) - {OPTIMISER}:  # the stored losses cannot be compared with new ones
            checkpoint["callbacks"].clear()
        total, afresh = trainer.estimated_stepping_batches, OPTIMISER in self.outdated
        stretched = (
            checkpoint.get(REPLAY, {}).get("total_steps", total) != total
            and "total_steps" in arguments_for(task.make_optimizer)
            and not task.has_usual_optimiser()  # whose state holds no length
        )
        if afresh or stretched:
            made = task.optimisation(total)
            per_epoch = math.ceil(self.data.steps_per_epoch / trainer.accumulate_grad_batches)
            made.advance(min(checkpoint["global_step"], total), per_epoch)
            kept = {} if afresh else checkpoint["optimizer_states"][0]["state"]
            checkpoint["optimizer_states"] = [made.optimizer.state_dict() | {"state": kept}]
            schedulers = [made.schedule["scheduler"]] if made.schedule else []
            checkpoint["lr_schedulers"] = [one.state_dict() for one in schedulers]

    def starts_as(self, build: Callable[[], tuple[nn.Module, Any]]) -> bool:
        """Whether building the network again gives the same weights, as it does unless it draws
        them from a generator of its own."""
        with seeded(0):
            return agree(_weight_checksums(build()[0]), self.first_weights)

    def changes(self, checkpoint: Mapping[str, Any]) -> list[str]:
        """What is no longer as it was when the checkpoint was saved."""
        kept = weights_of(self.task)
        try:
            if REPLAY in checkpoint:
                return self._compared(checkpoint[REPLAY], checkpoint["state_dict"])
            return self._compared_with_version_2(checkpoint)
        finally:
            self.task.load_state_dict(kept)

    def _compared(self, stored: Mapping[str, Any], weights: Mapping[str, Any]) -> list[str]:
        same_software = stored["software"] == self.software
        same = {"the blocks": agree(stored["blocks"], self.blocks)}
        if same_software:  # another Python or torch has other digests, and other first weights
            same |= {name: stored["digests"][name] == now for name, now in self.digests.items()}
            same[FIRST_WEIGHTS] = agree(stored["first_weights"], self.first_weights)
        if same["the blocks"]:
            self.task.load_state_dict(weights)  # a user's loss may refer to the network itself
            here = same_software and stored["hardware"] == self.hardware
            # Elsewhere, dropout may draw other numbers from the same seed.
            now, rounded = self._results(weights), self._results(weights, 1 + 3e-7, int(not here))
            for name in filter(stored["results"].__contains__, now):
                tolerance = 20 * np.abs(np.subtract(now[name], rounded[name])).max()
                tolerance += _TOLERANCE if here else _TOLERANCE_ELSEWHERE
                same[name] = agree(stored["results"][name], now[name], tolerance)
        was, now = stored["optimiser"], self._optimiser(stored["total_steps"])
        same[OPTIMISER] = all(was[key] == now[key] for key in was.keys() & now.keys())
        return [name for name in same if not same[name]]

    def _compared_with_version_2(self, checkpoint: Mapping[str, Any]) -> list[str]:
        """It has no record, but it does hold the best weights and their validation loss."""
        rate = checkpoint["optimizer_states"][0]["param_groups"][0].get("initial_lr")
        is_usual = self.task.has_usual_optimiser()
        changes = [] if is_usual and rate == self.task.learning_rate else [OPTIMISER]
        best = checkpoint["callbacks"].get("KeepBest", {})
        if "weights" not in best:
            return changes
        self.task.load_state_dict(best["weights"])
        task = _copied(self.task).eval()

        def loss(ranks: int, seed: int) -> float:
            with seeded(seed), torch.no_grad():
                each = [
                    task.assess(one, True)[:2] for _, one in self.data.validation_batches(ranks)
                ]
            total = sum(value.item() * len(scores) for value, scores in each)
            return total / self.data.validation_blocks

        # The batches of a mixture depend on how many processes shared them.
        taken = checkpoint["global_step"] * self.data.batch_size
        for ranks in {1, max(checkpoint["BlockStream"]["block"] // taken, 1)}:
            now = loss(ranks, 0)
            gap = abs(now - best["loss"]) - _TOLERANCE * abs(best["loss"])
            if gap < 0 or gap < 20 * abs(now - loss(ranks, 1)):  # it may draw random numbers
                return changes
        return [*changes, "the validation loss of the stored weights"]

    @cached_property
    def blocks(self) -> list[float]:
        """A checksum of each validation block, and of the first training blocks."""
        sums = [block_checksums(bare(one)) for _, one in self.data.validation_batches()]
        first = block_checksums(bare(self.data.opening_batch("train")))
        return np.concatenate([first, *sums]).tolist()

    def _results(
        self, weights: Mapping[str, Any], scale: float = 1.0, seed: int = 0
    ) -> dict[str, list[float]]:
        """Checksums of a validation step and a training step, taken by a copy on the CPU."""
        results: dict[str, Any] = {}
        with torch.inference_mode(False), torch.enable_grad(), seeded(seed), unless_on_a_gpu():
            task = _copied(self.untrained)
            task.load_state_dict(weights)
            with torch.no_grad():
                loss, scores, _ = task.eval().assess(self._batch("validation", scale), True)
            results |= {"the network's scores": scores, "the validation loss": loss}
            loss = task.train().assess(self._batch("train", scale), False)[0]
            loss.backward()
            slopes = [one.grad.to_dense() for one in task.parameters() if one.grad is not None]
            results |= {"the training loss": loss.detach(), "the gradient": _joined(slopes)}
        return {name: checksums([value.double()]).tolist() for name, value in results.items()}

    def _batch(self, split: str, scale: float) -> Any:
        given = self.data.opening_batch(split)
        if not isinstance(given, AnnotatedBatch):
            return given._replace(y=scale * given.y)
        given.batch = given.batch._replace(y=scale * given.batch.y)
        return given

    def _optimiser(self, total_steps: int) -> dict[str, Any]:
        """Its classes and plain settings, and the rates that its schedule goes through."""
        if self.task.has_usual_optimiser():
            return {"class": "usual", "rate": self.task.learning_rate}
        made = self.task.optimisation(total_steps)
        schedule = made.schedule or {}
        scheduler = schedule.get("scheduler")
        parts = [schedule, scheduler.state_dict() if scheduler else {}]
        parts += [group | {"params": len(group["params"])} for group in made.optimizer.param_groups]
        described = {"class": f"{type(made.optimizer).__name__} {type(scheduler).__name__}"}
        for number, part in enumerate(parts):
            described |= {f"{number} {key}": repr(v) for key, v in part.items() if _is_plain(v)}
        rates = made.advance(min(total_steps, _REHEARSED_STEPS), self.data.steps_per_epoch)
        return described | {"rates": fingerprint([f"{rate:.5g}" for rate in rates])}


def _weight_checksums(detector: nn.Module) -> list[float]:
    """One for each tensor. It fails now on any that could not be exported at the end."""
    arrays = stored_state(detector).values()
    rows = (np.nan_to_num(one, posinf=0, neginf=0).reshape(1, -1) for one in arrays)
    return [checksums([row]).item() for row in rows]


def agree(stored: Any, now: Any, tolerance: float = CHECKSUM_TOLERANCE) -> bool:
    return len(stored) == len(now) and np.allclose(stored, now, 0, tolerance, equal_nan=True)


def _copied(task: DetectorTask) -> DetectorTask:
    """The user's functions are shared, as they may hold what cannot be copied."""
    shared = [one for one in (task.own_loss, task.make_optimizer) if not isinstance(one, nn.Module)]
    return copy.deepcopy(task, {id(one): one for one in shared})


def _joined(tensors: list[torch.Tensor]) -> torch.Tensor:
    """All their real numbers, as one row."""
    real = [torch.view_as_real(one.resolve_conj()) if one.is_complex() else one for one in tensors]
    return torch.cat([torch.zeros(1), *(one.flatten() for one in real)])[None]


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return all(map(_is_plain, [*value.items()] if isinstance(value, dict) else value))
    return isinstance(value, int | float | str | None)


def _attributes(detector: nn.Module) -> str:
    """A digest of every layer's numbers and strings, but for those that training sets."""
    found = []
    for part in detector.modules():
        trained = ("training", "threshold") if isinstance(part, Detector) else ("training",)
        own = part.arguments() if isinstance(part, Prior) else {}
        own |= {k: v for k, v in vars(part).items() if isinstance(v, int | float | str)}
        found.append({key: value for key, value in own.items() if key not in trained})
    return fingerprint(found)

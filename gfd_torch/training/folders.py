"""Choosing a training run's folder, and keeping other runs out of it."""

import itertools
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from gfd_torch._fingerprint import fingerprint
from gfd_torch.runs import Identity, RunFolder, differences, locked, read_run
from gfd_torch.training.checkpoints import last_checkpoint, read_checkpoint
from gfd_torch.training.replay import FIRST_WEIGHTS, REPLAY, Replay


class TrainingFolder:
    """The one that was given. Or else, under outputs/, the one that holds this very run, or a new
    one.

    Args:
        runs: Where the folder is, or how it is named.
        identity: The run's config.
        replay: Shows the changes that a config does not.
        seeded_start: Whether the seed decides the first weights, so that others mean a change.
    """

    def __init__(
        self, runs: RunFolder, identity: Identity, replay: Replay, seeded_start: bool
    ) -> None:
        self.runs, self.identity, self.replay = runs, identity, replay
        self.ignored = () if seeded_start else (FIRST_WEIGHTS,)
        self.path = runs.path = runs.locate(identity) if runs.given else self._default()

    @contextmanager
    def held(self, is_leader: bool) -> Iterator[None]:
        """Refuses a folder that holds another run. Of several ranks, the first locks and writes."""
        with locked(self.path) if is_leader else nullcontext():
            RunFolder(self.path).locate(self.identity)  # another may have come first
            if changes := self._changes(self.path):
                raise ValueError(
                    f"{self.path} holds a run with another config or code. What has changed: "
                    f"{'; '.join(changes)}. Undo that to resume, or choose another output_dir. To "
                    f"go on there from these weights, add ckpt_path={last_checkpoint(self.path)}."
                )
            if is_leader:
                self.runs.write(self.path, self.identity)
            yield

    def _default(self) -> Path:
        usual = self.runs.locate(self.identity)
        for folder in (usual, *self.runs.sibling_runs(usual)):
            if self._has_this_config(folder) and not self._changes(folder):
                return folder
        # The same config has been run with other code.
        names = (f"{self.runs.name}-{fingerprint([self.identity, k])}" for k in itertools.count())
        folders = itertools.chain([usual], (Path("outputs", name) for name in names))
        return next(folder for folder in folders if not (folder / "run.json").exists())

    def _has_this_config(self, folder: Path) -> bool:
        with suppress(ValueError):  # there may be no run, or a damaged one
            return not differences(read_run(folder)["identity"], self.identity)
        return False

    def _changes(self, folder: Path) -> list[str]:
        if not last_checkpoint(folder).exists():
            return []
        checkpoint = read_checkpoint(last_checkpoint(folder), self.replay.task)
        if REPLAY not in checkpoint and _ran_only_our_code(folder):
            return []
        return [change for change in self.replay.changes(checkpoint) if change not in self.ignored]


def _ran_only_our_code(folder: Path) -> bool:
    """Then an earlier release's config says all that there is to know."""
    if not (folder / "run.json").exists():
        return False
    return not re.search('"(code|generator|fading)": "', json.dumps(read_run(folder)["identity"]))

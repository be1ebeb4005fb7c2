"""The help of `gfd evaluate` and `gfd fit`, which is read from the comments of their configs.

A key is explained by the comment at the end of its line, or by those directly above it. The comment
that opens a file describes the file. An experiment's begins with the command that runs it.
"""

import textwrap
from collections.abc import Iterable, Iterator, Mapping
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import yaml

from gfd_torch.cli import CONFIGS

_LOADER = yaml.CSafeLoader if yaml.__with_libyaml__ else yaml.SafeLoader
_WIDTH, _LEFT_COLUMN = 100, 40
_INTRODUCTIONS = {
    "evaluate": (
        "Runs detectors on the same blocks, prints their errors, and saves tables and figures.",
        "experiment=antennas realizations=200",
        "'detectors=[joint_map,mine.py:matched]' scenario=disc scenario.num_antennas=64",
    ),
    "fit": (
        "Trains a detector, saves it as detector.npz, and compares it with the classical ones.",
        "model=unrolled_cd trainer.max_epochs=3",
        "model=mine.py:Net data=blocks.mat",
    ),
}
_FLAGS = {
    "--config FILE.yaml": "read keys from your own file; those that you type win over it",
    "--multirun": "run once for each value in a list, as in seed=0,1,2",
    "--cfg job": "print every key's value, with your choices applied, and run nothing",
    "hydra/launcher=slurm": "with --multirun, submit each run as a SLURM job",
}


class Key(NamedTuple):
    default: str | None  # None for a section of further keys
    explanation: str


class ConfigFile:
    """One YAML file, with its comments."""

    def __init__(self, path: Path) -> None:
        text = path.read_text(encoding="utf-8")
        self.name, self._lines = path.stem, text.splitlines()
        self._root = yaml.compose(text, _LOADER)
        self._header = list(takewhile(lambda line: line.startswith("#"), self._lines))
        self.description = _joined(line for line in self._header if "@package" not in line)
        self.defaults = (yaml.load(text, _LOADER) or {}).get("defaults", [])
        is_global = path.parent == CONFIGS or any("_global_" in line for line in self._header)
        self._prefix = "" if is_global else f"{path.parent.name}."

    def keys(self) -> dict[str, Key]:
        return dict(self._walk(self._root, self._prefix)) if self._root else {}

    def _walk(self, section: yaml.Node, prefix: str) -> Iterator[tuple[str, Key]]:
        for key, value in section.value:
            if section is self._root and key.value == "defaults":
                continue
            name, line = prefix + key.value, key.start_mark.line
            end = (value if value.end_mark.line == line else key).end_mark.column
            before = reversed(self._lines[len(self._header) : line])
            above = list(takewhile(lambda text: text.lstrip().startswith("#"), before))
            explanation = _joined([*reversed(above), self._lines[line][end:].partition("#")[2]])
            if isinstance(value, yaml.MappingNode) and value.value:
                yield name, Key(None, explanation)
                yield from self._walk(value, f"{name}.")
            else:
                yield name, Key(_as_typed(value), explanation)


def groups_of(command: str) -> dict[str, tuple[str | None, list[ConfigFile]]]:
    """For each of the command's groups, its default and its options."""
    groups = {}
    for entry in ConfigFile(CONFIGS / f"{command}.yaml").defaults:
        for group, default in entry.items() if isinstance(entry, dict) else ():
            options = [ConfigFile(path) for path in sorted((CONFIGS / group).glob("*.yaml"))]
            if group == "experiment":
                options = [one for one in options if one.description.startswith(f"gfd {command}:")]
                for option in options:
                    option.description = option.description.partition(":")[2].strip()
            groups[group] = default, options
    return groups


def keys_of(command: str) -> dict[str, dict[str, Key]]:
    """The command's keys under their headings: its own, and then those of each group."""
    main = ConfigFile(CONFIGS / f"{command}.yaml")
    own = main.keys()
    for name in main.defaults:
        if isinstance(name, str) and name != "_self_":
            shared = ConfigFile(CONFIGS / f"{name}.yaml").keys()
            own |= _explained({k: v for k, v in shared.items() if not k.startswith("hydra")}, own)
    sections = list(dict.fromkeys(name.partition(".")[0] for name in own))
    own = dict(sorted(own.items(), key=lambda item: sections.index(item[0].partition(".")[0])))
    headed, known = {"Keys, with their defaults": own}, dict(own)
    for group, (default, options) in groups_of(command).items():
        # An option that builds on another has that one's keys.
        bases = [one for one in options if default and (one.name == default or not one.defaults)]
        for option in sorted(bases, key=lambda one: one.name != default):
            keys = {k: v for k, v in _explained(option.keys(), known).items() if k != group}
            known = keys | known
            headed[f"Keys with {group}={option.name}"] = {
                k: v for k, v in keys.items() if v.default is not None or option.name == default
            }
    return headed


def help_text(command: str) -> str:
    summary, *examples = _INTRODUCTIONS[command]
    lines = [f"Usage: gfd {command} [KEY=VALUE ...] [--config FILE.yaml] [--multirun]", "", summary]
    lines += ["The same command resumes a run that was stopped. null leaves a key unset.", ""]
    lines += [f"  gfd {command} {example}" for example in examples]
    lines += _listing("Options", _FLAGS)
    for group, (default, options) in groups_of(command).items():
        described = {one.name + " (default)" * (one.name == default): one for one in options}
        lines += _listing(f"{group}=NAME", {k: one.description for k, one in described.items()})
    for heading, keys in keys_of(command).items():
        entries = {
            f"{name}.*" if key.default is None else f"{name}={key.default}": key.explanation
            for name, key in keys.items()
        }
        lines += _listing(heading, entries)
    return "\n".join(lines)


def _listing(heading: str, entries: Mapping[str, str]) -> list[str]:
    indent = " " * min(max(map(len, entries), default=0) + 4, _LEFT_COLUMN)
    lines = ["", f"{heading}:"]
    for name, explanation in entries.items():
        wrapped = textwrap.wrap(explanation, _WIDTH - len(indent), break_on_hyphens=False) or [""]
        if len(name) + 4 <= len(indent):
            lines.append((f"  {name}".ljust(len(indent)) + wrapped.pop(0)).rstrip())
        else:
            lines += textwrap.wrap(name, _WIDTH, initial_indent="  ", subsequent_indent="    ")
        lines += [indent + line for line in wrapped if line]
    return lines


def _explained(keys: Mapping[str, Key], known: Mapping[str, Key]) -> dict[str, Key]:
    """A key that another file explains needs no second comment."""
    return {
        name: Key(key.default, key.explanation or known.get(name, key).explanation)
        for name, key in keys.items()
    }


def _joined(comments: Iterable[str]) -> str:
    return " ".join(word for line in comments for word in line.strip().removeprefix("#").split())


def _as_typed(value: yaml.Node) -> str:
    if isinstance(value, yaml.SequenceNode):
        return f"[{','.join(map(_as_typed, value.value))}]"
    if isinstance(value, yaml.MappingNode):
        return "{" + ",".join(f"{k.value}:{_as_typed(v)}" for k, v in value.value) + "}"
    return str(value.value)

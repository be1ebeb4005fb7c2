"""Every command's --help explains all that it offers, and nothing else."""

import argparse
import subprocess
import sys

import pytest
from helpers import experiments

from gfd_torch.cli import arguments, config_help
from gfd_torch.cli.configured import _known_keys

COMMANDS = ["evaluate", "fit"]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_key_and_option_is_explained(command):
    bare = [
        f"{heading}: {name}"
        for heading, keys in config_help.keys_of(command).items()
        for name, key in keys.items()
        if not key.explanation
    ]
    for group, (_, options) in config_help.groups_of(command).items():
        bare += [f"{group}={option.name}" for option in options if not option.description]
    assert not bare, "\n".join(bare)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_the_command_s_own_keys_and_experiments(gfd, command):
    status, text, _ = gfd(command, "seed=1", "--help")
    assert status == 0 and max(map(len, text.splitlines())) <= 100
    groups = config_help.groups_of(command)
    assert [option.name for option in groups["experiment"][1]] == experiments(command)
    assert ("trainer=NAME" in text) == ("model=NAME" in text) == (command == "fit")
    for key in set(_known_keys(command)) - groups.keys():
        assert f"  {key}=" in text or f"  {key}.*" in text


def test_comments_are_read_from_above_and_beside_a_key(tmp_path):
    (path := tmp_path / "one.yaml").write_text(
        "# @package _global_\n# The file.\na: '#1'\n"
        "# Two\n# lines.\nb:  # Beside.\n  c: [1, 2]  # C\n"
    )
    file = config_help.ConfigFile(path)
    assert file.description == "The file."
    assert file.keys() == {
        "a": ("#1", ""),
        "b": (None, "Two lines. Beside."),
        "b.c": ("[1,2]", "C"),
    }


def test_help_imports_neither_torch_nor_hydra():
    code = (
        "import sys; from gfd_torch.cli.main import main; main(['fit', '-h']); "
        "assert not {'torch', 'hydra'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_every_flag_is_explained():
    (commands,) = (
        a for a in arguments._parser()._actions if isinstance(a, argparse._SubParsersAction)
    )
    for parser in commands.choices.values():
        assert parser.format_help() and all(action.help for action in parser._actions)

"""The examples in docstrings run, and every public name explains its arguments."""

import doctest
import inspect
import re
from importlib import import_module

import pytest
from helpers import ROOT

import gfd_torch
from gfd_torch import training
from gfd_torch.evaluation import metrics

# Only modules with an example are imported, since the kernels' are slow to load.
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "gfd_torch").rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]
PUBLIC = {
    name: getattr(home, name) for home in (gfd_torch, metrics, training) for name in home.__all__
}


def arguments(public):
    if hasattr(public, "_fields"):
        return [*public._fields, *vars(public).get("__annotations__", ())]
    if inspect.isclass(public) and issubclass(public, BaseException):
        return []
    parameters = inspect.signature(public).parameters.values()
    return [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


@pytest.mark.parametrize("module", MODULES)
def test_examples_run(module, empty_folder):
    outcome = doctest.testmod(import_module(module), verbose=False, optionflags=doctest.ELLIPSIS)
    assert not outcome.failed


@pytest.mark.parametrize("name", PUBLIC)
def test_public_name_has_an_entry_for_each_argument_and_an_example(name):
    text = PUBLIC[name].__doc__ or ""
    entries = re.findall(r"^ +(\w+):\s", text, re.MULTILINE)
    assert [argument for argument in arguments(PUBLIC[name]) if argument not in entries] == []
    assert ">>>" in text

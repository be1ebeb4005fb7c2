"""An edit of a user's code or data changes the digest. test_replay.py has the rest."""

import importlib
import sys
from pathlib import Path

import pytest

from gfd_torch._fingerprint import CodeDigest

CODE = """
import dataclasses, functools, threading
import numpy as np, torch
import gfd_torch as gfd
import neighbour

SCALE, TABLE, SETTINGS = 11, np.full(3, 12j), {"a": [13]}
LOCK, PRIOR = threading.Lock(), gfd.EP(gfd.IndependentPrior(0.14))

@functools.lru_cache
def helper(x, default=15):
    return x * 16 + sum(k * 17 for k in range(x)) + (x in {"a", "b", 18})

@dataclasses.dataclass
class Options:
    steps: int = 19

class Base(torch.nn.Module):
    @property
    def gain(self):
        return 20

class Net(Base):
    rate = 21
    def __init__(self):
        super().__init__()
        self.layer, self.options = torch.nn.Linear(1, 1, bias=False), Options()
        torch.nn.init.constant_(self.layer.weight, 22)

@functools.singledispatch
def by_type(x):
    pass

by_type.register(int, lambda x: 31)

def make(captured):
    net, part = Net(), functools.partial(max, 23)
    @torch.no_grad()
    def detector(y):
        "Finds the devices."
        with LOCK:
            by_type(y)
            return helper(SCALE) + neighbour.used(TABLE, SETTINGS, captured, net, part, PRIOR)
    return detector

def unrelated():
    return 99

root = make(24)
"""


@pytest.fixture
def digest(empty_folder, monkeypatch):
    sys.path.insert(0, str(empty_folder))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def of(old="", new=""):
        neighbour = "def used():\n    return 25\nREAD_BY_OTHERS = 29\n"
        Path("neighbour.py").write_text(neighbour.replace(old, new))
        monkeypatch.delitem(sys.modules, "neighbour", raising=False)
        importlib.invalidate_caches()
        exec(CODE.replace(old, new), names := {"__name__": "__main__"})
        return CodeDigest(names["root"]).value

    return of


def test_every_edit_of_its_code_and_data_is_seen_and_no_other(digest):
    plain = digest()
    assert [k for k in [*range(11, 26), 29, 31] if digest(str(k), "77") == plain] == []
    assert plain == digest("99", "77") == digest("\nSCALE", "\n\n# a\nSCALE")
    assert plain == digest("Finds", "Looks for") == digest('"Finds the devices."', "")

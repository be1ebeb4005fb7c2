"""Signal models: what an active device's pilot looks like on arrival.

A line here is all that it takes to export a model, and to offer its keys everywhere.
"""

from typing import TYPE_CHECKING

from gfd_torch.signals.base import SignalModel as SignalModel
from gfd_torch.signals.blocks import Blocks as Blocks
from gfd_torch.signals.combined import BUILT_IN as BUILT_IN
from gfd_torch.signals.combined import PLAIN as PLAIN
from gfd_torch.signals.combined import Combined as Combined
from gfd_torch.signals.structure import Structure as Structure

# isort: off
# Models are applied, and their keys listed, in this order.
from gfd_torch.signals.asynchronous import Asynchronous as Asynchronous
from gfd_torch.signals.pilot_choice import PilotChoice as PilotChoice
from gfd_torch.signals.multipath import Multipath as Multipath
from gfd_torch.signals.rician import Rician as Rician
from gfd_torch.signals.impulsive_noise import ImpulsiveNoise as ImpulsiveNoise
from gfd_torch.signals.beams import Beams as Beams, beam_powers as beam_powers
# isort: on

BUILT_IN.extend(SignalModel.__subclasses__())
# Names that older programs use.
Signal, SignalModel.of = SignalModel, staticmethod(Combined.of)

if not TYPE_CHECKING:
    __all__ = ["SignalModel", "beam_powers", *(kind.__name__ for kind in BUILT_IN)]

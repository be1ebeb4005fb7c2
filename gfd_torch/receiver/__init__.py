"""The rest of a receiver, around any detector: channel estimates and data."""

from gfd_torch.receiver.module import Receiver

__all__ = ["Receiver"]

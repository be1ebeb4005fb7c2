"""Sparse recovery at one AP, with no need of gains: the pursuits, M-SBL and VAMP."""

"""Measures the receiver noise and whitens the readouts to SNR units, unless they are in those units already."""

from gadgets.stages.whiten.stage import whiten

__all__ = ["whiten"]

"""Sparsifying transforms, one file each, with one interface.

Images are complex64 (contrast, set, y, x) of any size. A transform whose sampling needs a rounder size pads with
zeros inside `forward` and crops inside `adjoint`.
"""

from typing import Protocol

import numpy as np


class Transform(Protocol):
    """A linear map Ψᴴ from images to coefficients. All but the gradient are Parseval: `adjoint` undoes `forward`."""

    def forward(self, image: np.ndarray) -> np.ndarray:
        """The coefficients (contrast, set, ...), as a new array."""

    def adjoint(self, coefficients: np.ndarray) -> np.ndarray:
        """The image, as a new array."""

    def subbands(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """Views (contrast, set, y, x) that cover the coefficients, from coarse to fine."""


def round_up(shape: tuple[int, ...], multiple: int) -> tuple[int, int]:
    """The last two sizes of `shape`, each raised to a multiple."""
    return -(-shape[-2] // multiple) * multiple, -(-shape[-1] // multiple) * multiple


def padded(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """A complex64 copy of `image`, with zeros after its last row and column up to `shape`."""
    if image.shape[-2:] == shape:
        return np.array(image, np.complex64, order="C")
    result = np.zeros((*image.shape[:-2], *shape), np.complex64)
    result[..., : image.shape[-2], : image.shape[-1]] = image
    return result


def cropped(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The adjoint of `padded`, contiguous."""
    return np.ascontiguousarray(image[..., : shape[-2], : shape[-1]])

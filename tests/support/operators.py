"""Checks that every linear operator must pass."""

import numpy as np


def random_complex(shape, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


def relative_error(got, want):
    return np.linalg.norm(np.ravel(got - want)) / np.linalg.norm(np.ravel(want))


def check_adjoint(forward, adjoint, shape, tolerance=1e-5):
    """⟨A x, y⟩ = ⟨x, Aᴴ y⟩, with shapes, types and inputs kept."""
    x = random_complex(shape, 1)
    encoded = forward(x)
    # A y that leans towards A x keeps the inner product far from zero.
    y = encoded + random_complex(encoded.shape, 2) * np.float32(np.abs(encoded).mean())
    kept = y.copy()
    back = adjoint(y)
    assert back.shape == x.shape
    assert back.dtype == encoded.dtype == np.complex64
    np.testing.assert_array_equal(x, random_complex(shape, 1))
    np.testing.assert_array_equal(y, kept)
    left, right = np.vdot(encoded.astype(complex), y), np.vdot(x.astype(complex), back)
    assert abs(left - right) <= tolerance * abs(left)


def check_encoding(encoding, tolerance=1e-5):
    """An `Encoding` has a true adjoint, a `normal` that equals the two in turn, and a norm of at most 1."""
    check_adjoint(encoding.forward, encoding.adjoint, encoding.image_shape, tolerance)
    x = random_complex(encoding.image_shape, 3)
    assert relative_error(encoding.normal(x), encoding.adjoint(encoding.forward(x))) <= tolerance
    for _ in range(20):
        x = encoding.normal(x / np.linalg.norm(x))
    assert np.linalg.norm(x) <= 1 + 10 * tolerance

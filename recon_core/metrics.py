"""Scores of an image against a reference of the same shape. Nothing is rescaled unless `match_scale` is called.

`snr` and `relative_error` compare complex values if both arrays are complex, and otherwise magnitudes.
`psnr` and `ssim` always compare magnitudes, and take the peak from the reference unless it is given.
"""

import math

import numpy as np

from recon_core.errors import InputError

__all__ = ["match_scale", "psnr", "relative_error", "snr", "ssim"]


def relative_error(image: np.ndarray, reference: np.ndarray) -> float:
    """‖image − reference‖ / ‖reference‖, as a fraction."""
    from skimage.metrics import normalized_root_mse

    if np.iscomplexobj(image) and np.iscomplexobj(reference):
        image, reference = (np.stack([array.real, array.imag]) for array in _checked(image, reference))
    else:
        image, reference = _magnitudes(image, reference)
    return float(normalized_root_mse(reference, image, normalization="euclidean"))


def snr(image: np.ndarray, reference: np.ndarray) -> float:
    """20 log₁₀(‖reference‖ / ‖image − reference‖), in dB."""
    error = relative_error(image, reference)
    return -20 * math.log10(error) if error else math.inf


def psnr(image: np.ndarray, reference: np.ndarray, peak: float | None = None) -> float:
    """20 log₁₀(peak / root mean square error), in dB."""
    from skimage.metrics import peak_signal_noise_ratio

    image, reference = _magnitudes(image, reference)
    with np.errstate(divide="ignore"):
        return float(peak_signal_noise_ratio(reference, image, data_range=peak or reference.max()))


def ssim(image: np.ndarray, reference: np.ndarray, peak: float | None = None) -> float:
    """Mean structural similarity over all (y, x) planes, with the Gaussian window of Wang et al. (2004)."""
    from skimage.metrics import structural_similarity

    image, reference = _magnitudes(image, reference)
    if reference.ndim < 2 or min(reference.shape[-2:]) < 11:
        raise InputError(f"SSIM needs images of at least 11 x 11 pixels, but these have shape {reference.shape}.")
    planes = (array.reshape(-1, *array.shape[-2:]) for array in (reference, image))
    options = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False, "channel_axis": 0}
    return float(structural_similarity(*planes, data_range=peak or reference.max(), **options))


def match_scale(image: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The magnitude of `image`, times the one factor that brings it closest to that of `reference`."""
    image, reference = _magnitudes(image, reference)
    return image * (np.vdot(image, reference) / np.vdot(image, image)) if image.any() else image


def _magnitudes(image: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    image, reference = _checked(image, reference)
    return np.abs(image), np.abs(reference)


def _checked(image: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both in double precision, since the squares of raw scanner values can underflow single."""
    if np.shape(image) != np.shape(reference):
        raise InputError(f"The image has shape {np.shape(image)} but the reference has {np.shape(reference)}.")
    if not np.any(reference):
        raise InputError("The reference is zero everywhere, so no score is defined.")
    image, reference = (np.asarray(a, complex if np.iscomplexobj(a) else float) for a in (image, reference))
    return image, reference

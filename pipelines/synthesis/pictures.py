"""Reads the image that a simulated scan is to show."""

from pathlib import Path

import numpy as np

from recon_core.errors import InputError


def read_picture(path: Path) -> np.ndarray:
    """(contrast, [z,] y, x) from a NumPy array of those axes or of (y, x), a NIfTI volume, or a PNG, JPEG or TIFF."""
    if not path.is_file():
        raise InputError(f"There is no image file {path}.")
    reader = _array if path.suffix == ".npy" else _nifti if path.name.endswith((".nii", ".nii.gz")) else _bitmap
    try:
        image = reader(path)
    except Exception as error:  # Each library has its own errors for a file that is damaged or of another kind.
        raise InputError(f"Cannot read {path} as a .npy, NIfTI, PNG, JPEG or TIFF image: {error}") from None
    if image.dtype.kind not in "buifc" or image.ndim not in (2, 3, 4):
        raise InputError(
            f"{path} holds {image.dtype} of shape {image.shape}. "
            "An image is numbers of shape (y, x), (contrast, y, x) or (contrast, z, y, x)."
        )
    if not np.isfinite(image).all():
        raise InputError(f"{path} holds values that are not finite.")
    if not image.any():
        raise InputError(f"{path} is zero everywhere.")
    return (image[None] if image.ndim == 2 else image).astype(np.complex64)


def _array(path: Path) -> np.ndarray:
    return np.array(np.load(path, mmap_mode="r", allow_pickle=False))


def _nifti(path: Path) -> np.ndarray:
    """Voxels are taken in the order in which they are stored: i is x, j is y and k is z."""
    import nibabel

    voxels = np.asanyarray(nibabel.load(path).dataobj).T  # type: ignore[attr-defined]
    voxels = voxels.reshape(-1, *(1, *voxels.shape)[-3:])
    return voxels[:, 0] if voxels.shape[1] == 1 else voxels


def _bitmap(path: Path) -> np.ndarray:
    from PIL import Image

    with Image.open(path) as picture:
        return np.asarray(picture.convert("F"))

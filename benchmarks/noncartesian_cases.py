"""The two real off-grid scans and their scores, which use FINUFFT directly and none of our operators."""

from dataclasses import dataclass, replace
from pathlib import Path

import finufft
import numpy as np
from scipy import ndimage

from benchmarks.harness import DATA
from recon_core.noncartesian.delays import estimate_errors


@dataclass(frozen=True)
class Case:
    """All shots of a scan, of which only `kept` may be used. `density` is in Nyquist cells, for the kept shots."""

    name: str
    data: np.ndarray
    trajectory: np.ndarray
    density: np.ndarray
    shape: tuple[int, int]
    kept: np.ndarray

    @property
    def given(self) -> tuple[np.ndarray, np.ndarray]:
        return self.data[:, self.kept], self.trajectory[self.kept]

    def corrected(self) -> "Case":
        """With the gradient delays that the kept spokes show taken out of all spokes."""
        errors = estimate_errors(*self.given)
        if errors is None:
            return self
        data = self.data * errors.correction(self.trajectory)
        return replace(self, data=data, trajectory=errors.true_trajectory(self.trajectory))

    def score(self, coil_images: np.ndarray) -> float:
        """In dB, higher is better: PSNR for the spiral, and signal over prediction error for the spokes left out."""
        if self.name == "spiral":
            reference = np.linalg.norm(self._grid(self.data * self.density, self.trajectory), axis=0)
            return object_psnr(np.linalg.norm(coil_images, axis=0), reference)
        missed, wanted = (self._model(coil_images) - self.data)[:, ~self.kept], self.data[:, ~self.kept]
        return float(20 * np.log10(np.linalg.norm(wanted) / np.linalg.norm(missed)))

    def refilled(self, coil_images: np.ndarray) -> np.ndarray:
        """With what they leave unexplained of the kept shots gridded and added."""
        model = self._model(coil_images)[:, self.kept]
        plain = self._sample(coil_images)[:, self.kept]
        data, trajectory = self.given
        scale = np.vdot(plain, model) / np.vdot(plain, plain)
        return scale * coil_images + self._grid((data - model) * self.density[self.kept], trajectory)

    def _model(self, coil_images: np.ndarray) -> np.ndarray:
        """The samples of all shots, times the one complex factor that best fits the kept ones."""
        samples = self._sample(coil_images)
        seen = samples[:, self.kept]
        return samples * (np.vdot(seen, self.data[:, self.kept]) / np.vdot(seen, seen))

    def _sample(self, images: np.ndarray) -> np.ndarray:
        samples = finufft.nufft2d2(*_angles(self.trajectory), images.astype(complex), isign=-1, nthreads=1)
        return samples.reshape(self.data.shape) / np.sqrt(images[0].size)

    def _grid(self, samples: np.ndarray, trajectory: np.ndarray) -> np.ndarray:
        flat = samples.reshape(len(samples), -1).astype(complex)
        return finufft.nufft2d1(*_angles(trajectory), flat, self.shape, isign=1, nthreads=1) / np.sqrt(
            np.prod(self.shape)
        )


def load(name: str, folder: Path = DATA) -> Case:
    """The spiral with every third interleaf kept, or the radial scan with every fifth spoke left out."""
    scan = np.load(folder / "noncartesian" / ("spiral-8ch.npz" if name == "spiral" else "radial-cardiac-12ch.npz"))
    data, trajectory = scan["data"], scan["trajectory"]
    shots = np.arange(len(trajectory))
    if name == "spiral":
        return Case(name, data, trajectory, scan["density"], (360, 260), shots % 3 == 0)
    ramp = np.minimum(np.pi * 256 * np.linalg.norm(trajectory, axis=-1) / 20, 1)
    return Case(name, data, trajectory, ramp, (256, 256), shots % 5 != 4)


def object_psnr(image: np.ndarray, reference: np.ndarray) -> float:
    """Inside the object, after one least-squares scale factor, with the 99.9th percentile as the peak."""
    blurred = ndimage.gaussian_filter(reference, 1.5)
    inside = ndimage.binary_fill_holes(blurred > 0.15 * np.percentile(blurred, 99))
    ours, true = image[inside].astype(float), reference[inside]
    misfit = np.linalg.lstsq(ours[:, None], true, rcond=None)[1][0] / len(true)
    return float(10 * np.log10(np.percentile(true, 99.9) ** 2 / misfit))


def _angles(trajectory: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(2 * np.pi * trajectory.reshape(-1, 2).T[::-1], float)

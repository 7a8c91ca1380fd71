"""An EPI scanner in plain numpy, apart from the chain: the gradient is integrated, and each sample summed."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from gadgets.mrd.messages import Flag
from tests.support.scans import document, encoding, flagged, ifft, readout

PIXEL = 2.0  # mm
_FINER = 2  # The object has detail between the pixels.
# Brightness, centre and half axes in half fields of view.
_ELLIPSES = [
    (1, 0.03, 0.02, 0.8, 0.7),
    (-0.4, 0.03, 0.02, 0.7, 0.6),
    (0.3, -0.3, 0.2, 0.2, 0.12),
    (-0.4, 0.2, -0.25, 0.25, 0.1),
    (0.35, 0.45, 0.25, 0.07, 0.15),
]


@dataclass(frozen=True)
class Scanner:
    """Times are in µs. The readout is oversampled twice, and `ramp` = 0 samples only a flat top.

    Attributes:
        delay: Of the gradient behind the samples. `channel_delays` is the deviation of the coils' own.
        phase: Of the reversed echoes against the forward ones, in radians. `slope` is its rise to the edge.
        noise: In each coil's pixels, where the brightest tissue is about 1.
        frequency: Off-resonance, in radians from one echo to the next.
        offset: Millimetres along the readout by which a constant frequency moves the field of view.
        body: A magnitude image in place of the ellipses, `fill` times the size of the field of view.
    """

    size: int = 48
    coils: int = 8
    ramp: float = 120
    delay: float = 3.0
    phase: float = 0.5
    slope: float = 0.0
    channel_delays: float = 0.0
    noise: float = 0.001
    frequency: float = 0.0
    offset: float = 0.0
    fill: float = 1.0
    coil_radius: float = 1.4
    coil_falloff: float = 2.5
    body: np.ndarray | None = None
    random: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    flat, dwell = 300, property(lambda self: (self.flat + 1.5 * self.ramp) / (2 * self.size))

    def header(self, *, before="", trajectory="epi", described=True, acceleration=1, more="", **limits):
        times = {"rampUpTime": self.ramp, "rampDownTime": self.ramp, "flatTopTime": self.flat}
        times |= {"acqDelayTime": self.ramp / 4, "dwellTime": self.dwell, "numSamples": 2 * self.size}
        listed = "".join(
            f"<userParameterDouble><name>{name}</name><value>{value}</value></userParameterDouble>"
            for name, value in times.items()
        )
        description = f"<trajectoryDescription><identifier>ConventionalEPI</identifier>{listed}</trajectoryDescription>"
        size = self.size
        space = encoding((size, 2 * size), (size, size), acceleration=acceleration, trajectory=trajectory, **limits)
        return document(before, space.replace("</trajectory>", "</trajectory>" + description * described), more)

    @cached_property
    def grid(self):
        """(y, x) in half fields of view."""
        return (np.indices((_FINER * self.size,) * 2) - _FINER * self.size // 2) / (_FINER * self.size / 2)

    @cached_property
    def coil_images(self):
        y, x = self.grid
        if self.body is None:
            within = (
                level * (np.hypot((y / self.fill - b) / h, (x / self.fill - a) / w) < 1)
                for level, b, a, h, w in _ELLIPSES
            )
            body = ndimage.gaussian_filter(sum(within), 0.8)
        else:
            body = ndimage.map_coordinates(
                self.body, (self.grid / self.fill + 1) / 2 * np.reshape(self.body.shape, (2, 1, 1))
            )
        angles = (2 * np.pi * np.arange(self.coils) / self.coils + 0.3)[:, None, None]
        away = x - self.coil_radius * np.cos(angles) + 1j * (y - self.coil_radius * np.sin(angles))
        maps = away.conj() / np.hypot(np.abs(away), 1e-3) ** self.coil_falloff
        return body * np.exp(0.6j * x + 0.5j * y**2) * maps / np.linalg.norm(maps, axis=0)

    @cached_property
    def _waves(self):
        return {}

    def _signal(self, images, line, places):
        """(coil, sample) at `places` (coil or 1, sample), in cycles per pixel."""
        pixels = self.grid[1, 0] * self.size / 2
        profile = np.exp(-2j * np.pi * (line - self.size // 2) / self.size * pixels) @ images
        if (key := places.tobytes()) not in self._waves:
            self._waves[key] = np.exp(-2j * np.pi * places[..., None] * pixels)
        return (self._waves[key] @ profile[..., None])[..., 0] / (self.size * _FINER**2)

    def truth(self, gain=1.0):
        """The root sum of squares that a Cartesian scan without errors would give."""
        places = (np.arange(self.size)[None] - self.size // 2) / self.size
        lines = [self._signal(self.coil_images * gain, line, places) for line in range(self.size)]
        return np.linalg.norm(ifft(np.stack(lines, axis=1)), axis=0)

    def places(self, delay=0.0):
        """Of the samples of a forward echo, by integrating the gradient."""
        total, first = self.flat + 2 * self.ramp, self.ramp / 4
        times = np.linspace(-50, total + 50, 8001)
        gradient = np.minimum(np.minimum(times, total - times) / self.ramp, 1) if self.ramp else np.ones(len(times))
        areas = np.cumsum(gradient) - gradient / 2
        start, middle, stop = np.interp([first, total / 2, total - first], times, areas)
        samples = first + (np.arange(2 * self.size) + (0.5 if self.ramp else 0)) * self.dwell
        return (np.interp(samples - delay, times, areas) - middle) / (stop - start)

    @cached_property
    def _true_places(self):
        spread = np.linspace(-1.7, 1.7, self.coils if self.channel_delays else 1) * self.channel_delays
        return np.stack([self.places(self.delay + own) for own in np.random.default_rng(1).permutation(spread)])

    def _noisy(self, samples):
        return samples + self.noise * (self.random.standard_normal((*samples.shape, 2)) @ [1, 1j])

    def echo(self, images, line, backwards, time, stored=False, **fields):
        way = -1 if backwards else 1
        places = way * self._true_places
        turn = -way * self.phase / 2 - self.frequency * time
        images = images * np.exp(-0.5j * way * self.slope * self.grid[1]) if self.slope else images
        steady = way * np.gradient(self.places()).max() * (np.arange(2 * self.size) - self.size + 0.5)
        turn = turn + 2 * np.pi * self.offset / PIXEL * (steady - places)
        fields |= {"flags": fields.get("flags", 0) | Flag.REVERSE * (backwards and not stored)}
        fields = {"kspace_encode_step_1": line, "segment": int(backwards), **fields}
        made = readout(
            self._noisy(self._signal(images, line, places) * np.exp(1j * turn)),
            sample_time_us=self.dwell,
            position=(self.offset, 0.0, 0.0),
            **fields,
        )
        path = np.stack(np.broadcast_arrays(way * self.places(), line / self.size - 0.5), axis=1) if stored else None
        return replace(made, trajectory=None if path is None else path.astype(np.float32))

    def shot(self, lines, *, navigators=True, gain=1.0, late_gain=1.0, last=True, **fields):
        """`gain` multiplies the object in all echoes, and `late_gain` only after the phase-correction lines."""
        images, flags = self.coil_images * gain, fields.pop("flags", 0)
        made = [
            self.echo(images, self.size // 2, echo != 1, echo, flags=flags | Flag.PHASE_CORRECTION, **fields)
            for echo in range(3 * navigators)
        ]
        images = images * late_gain
        made += [self.echo(images, line, at % 2 == 1, at + 3, flags=flags, **fields) for at, line in enumerate(lines)]
        return [*made[:-1], flagged(made[-1], Flag.LAST_IN_SLICE * last)]

    def image(self, step=1, first=0, **options):
        return self.shot(range(first, self.size, step), **options)

    def segmented(self, gains, step=1, late=False, **options):
        """Interleaved shots, each with its own gain."""
        return [
            line
            for shot, gain in enumerate(gains)
            for line in self.shot(
                range(shot * step, self.size, len(gains) * step),
                last=shot == len(gains) - 1,
                **{"late_gain" if late else "gain": gain},
                **options,
            )
        ]

    def reference(self, shots=1, **options):
        """An EPI scan of the central 24 lines."""
        centre = range(self.size // 2 - 12, self.size // 2 + 12)
        options |= {"flags": Flag.CALIBRATION, "last": False}
        return [line for shot in range(shots) for line in self.shot(centre[shot::shots], **options)]

    def gradient_echo_reference(self, dwell=10.0, **fields):
        places = (np.arange(2 * self.size)[None] - self.size) / (2 * self.size)
        quieter = replace(self, noise=self.noise * np.sqrt(self.dwell / dwell))
        return [
            readout(
                quieter._noisy(self._signal(self.coil_images, line, places)),
                **{"flags": Flag.CALIBRATION, "kspace_encode_step_1": line, "sample_time_us": dwell, **fields},
            )
            for line in range(self.size // 2 - 12, self.size // 2 + 12)
        ]

    def noise_scan(self):
        silence = np.zeros((self.coils, 512))
        return [readout(self._noisy(silence), flags=Flag.NOISE, sample_time_us=self.dwell) for _ in range(16)]


def ghost(image, truth):
    """The root mean square of what is wrong outside the object, where its ghost falls, over the object's mean."""
    image = image * np.vdot(image, truth) / np.vdot(image, image)
    body = ndimage.binary_fill_holes(truth > 0.2 * truth.max())
    outside = np.roll(body, len(body) // 2, axis=0) & ~ndimage.binary_dilation(body, iterations=2)
    return float(np.sqrt(np.mean(np.square(image - truth)[outside])) / truth[body].mean())

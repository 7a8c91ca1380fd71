"""Sequences written with pypulseq, and a plain model of a scanner that runs them.

The model shares nothing with the code under test: it steps through the events as they are written, one microsecond at
a time, is told the use of each pulse, and sums the signal of a small object pixel by pixel.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pypulseq as pp

from gadgets.mrd.header import parse_header
from gadgets.mrd.messages import Acquisition, AcquisitionHeader, Flag
from gadgets.scan.journal import Journal
from pipelines.pulseq import with_sequence
from pipelines.replay import reconstruct_file
from tests.support.files import stream_bytes

SIZE, WIDTH, THICKNESS, COILS = 32, 0.24, 0.005, 4
STEP = 1 / WIDTH
SYSTEM = pp.Opts(max_grad=500, grad_unit="mT/m", max_slew=50000, slew_unit="T/m/s")
AXES = np.eye(3)
LINES = range(-SIZE // 2, SIZE // 2)
SHUFFLED = np.random.default_rng(0).permutation(LINES)
CENTRIC = sorted(LINES, key=abs)
EVEN = np.arange(52) * np.pi / 52
GOLDEN = np.arange(55) * np.pi * (5**0.5 - 1) / 2
POSITION = (3.0, -7.0, 11.0)

HEADER = """<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
<measurementInformation><patientPosition>HFS</patientPosition><protocolName>sol3</protocolName></measurementInformation>
<acquisitionSystemInformation><systemVendor>{vendor}</systemVendor></acquisitionSystemInformation>
<experimentalConditions><H1resonanceFrequency_Hz>123200000</H1resonanceFrequency_Hz></experimentalConditions>
<encoding><encodedSpace><matrixSize><x>64</x><y>64</y><z>2</z></matrixSize>
<fieldOfView_mm><x>200</x><y>200</y><z>8</z></fieldOfView_mm></encodedSpace>
<reconSpace><matrixSize><x>64</x><y>128</y><z>1</z></matrixSize>
<fieldOfView_mm><x>200</x><y>200</y><z>8</z></fieldOfView_mm></reconSpace>
<encodingLimits><kspace_encoding_step_1><minimum>0</minimum><maximum>{last_line}</maximum><center>32</center>
</kspace_encoding_step_1>{limits}</encodingLimits><trajectory>cartesian</trajectory></encoding>
<sequenceParameters><TR>50</TR><TE>20</TE></sequenceParameters><userParameters>{parameters}</userParameters>
</ismrmrdHeader>"""


def header(signature="", vendor="Siemens", last_line=0, limits="", name="SequenceVariant"):
    """As siemens_to_ismrmrd writes it for an unlabelled sequence: nothing in it is true."""
    stated = f"<userParameterString><name>{name}</name><value>{signature}</value></userParameterString>"
    return HEADER.format(vendor=vendor, last_line=last_line, limits=limits, parameters=stated * bool(signature))


def picture(number=0, depth=1):
    """(z, y, x), lopsided, with a spot whose place tells its number."""
    z, y, x = np.meshgrid(*((np.arange(n) - n // 2) / n for n in (depth, SIZE, SIZE)), indexing="ij")

    def blob(across, down, wide, high, deep=0.0):
        return 1 / (1 + (((x - across) / wide) ** 2 + ((y - down) / high) ** 2 + ((z - deep) / 0.35) ** 2) ** 4)

    spot = 0.16 * np.exp(2.4j * number)
    return blob(0.02, -0.03, 0.33, 0.36) + blob(-0.2, -0.15, 0.06, 0.12, 0.2) + blob(spot.real, spot.imag, 0.07, 0.07)


def sensitivities():
    """(coil, 1, y, x), with a root sum of squares of 1."""
    y, x = np.meshgrid(*[(np.arange(SIZE) - SIZE // 2) / SIZE] * 2, indexing="ij")
    places = 0.6 * np.exp(2j * np.pi * (np.arange(COILS) + 0.3) / COILS)[:, None, None]
    maps = np.exp(-3 * np.abs(x + 1j * y - places) ** 2 + 2j * (x * places.imag + y * places.real) + 2j * places.real)
    return (maps / np.linalg.norm(maps, axis=0))[:, None]


@dataclass
class Window:
    """One readout: `k` is (sample, 3) along the image's axes, and `shows` the number of its picture, or None."""

    k: np.ndarray
    shows: int | None
    turn: np.ndarray
    time: float


@dataclass
class Script:
    """A sequence as it is written. `axes` are those of its image. Gradients come `delay` seconds late."""

    axes: np.ndarray = field(default_factory=lambda: AXES)
    depth: int = 1
    delay: float = 0.0
    define: bool = True
    sequence: pp.Sequence = field(default_factory=lambda: pp.Sequence(SYSTEM))
    windows: list[Window] = field(default_factory=list)
    k: np.ndarray = field(default_factory=lambda: np.zeros(3))
    phase: float = 0.0
    time: float = 0.0

    def add(self, *events, shows=None):
        self.sequence.add_block(*events)
        duration = pp.calc_duration(*events)
        edges = np.arange(round(duration * 1e6) + 1) * 1e-6
        area = np.zeros((3, len(edges)))
        for event in events:
            if event.type == "trap":
                corners = np.cumsum([event.delay, event.rise_time, event.flat_time, event.fall_time])
                shape = corners, [0, event.amplitude, event.amplitude, 0]
            elif event.type == "grad":
                shape = event.delay + np.r_[-5e-6, event.tt, event.shape_dur + 5e-6], np.r_[0, event.waveform, 0]
            else:
                continue
            area["xyz".index(event.channel), 1:] = np.cumsum(np.interp(edges[1:] - 5e-7, *shape)) * 1e-6

        def at(times):
            return np.stack([np.interp(times, edges, axis) for axis in area], axis=-1)

        for event in events:
            if event.type == "rf":
                centre = at(event.delay + event.center)
                self.k = -self.k - 2 * centre if event.use == "refocusing" else -centre
                self.phase = event.phase_offset if event.use == "excitation" else self.phase
            elif event.type == "adc":
                times = (np.arange(event.num_samples) + 0.5) * event.dwell
                turn = np.exp(1j * (event.phase_offset + 2 * np.pi * event.freq_offset * times - self.phase))
                k = (self.k + at(event.delay + times - self.delay)) @ self.axes.T
                self.windows.append(Window(k, shows, turn, self.time))
        self.k = self.k + area[:, -1]
        self.time += duration

    def trapezoids(self, areas, duration=6e-4, rise=1e-4):
        """With these areas along the image's axes."""
        strengths = np.asarray(areas, float) @ self.axes / (duration - rise)
        timing = {"rise_time": rise, "flat_time": duration - 2 * rise, "system": SYSTEM}
        return [
            pp.make_trapezoid(axis, amplitude=one, **timing) for axis, one in zip("xyz", strengths, strict=True) if one
        ]

    def move(self, *areas):
        self.add(*self.trapezoids(areas), pp.make_delay(6e-4))

    def go_to(self, *k):
        self.move(*(np.array(k) - self.k @ self.axes.T))

    def label(self, **values):
        self.add(*(pp.make_label(name, "SET", value) for name, value in values.items()))

    def pulse(self, flip=15, position=0.0, phase=0.0, use="excitation", selective=True):
        common = {"phase_offset": phase, "use": use, "system": SYSTEM, "delay": 1e-4}
        if not selective:
            self.add(pp.make_block_pulse(np.radians(flip), duration=2e-4, **common))
            return
        strength = 4 / 4e-4 / (THICKNESS * self.depth)
        rf = pp.make_sinc_pulse(
            np.radians(flip), duration=4e-4, apodization=0.5, freq_offset=strength * position, **common
        )
        self.add(rf, *self.trapezoids([0, 0, strength * 5e-4]))

    def read(self, along, shows, samples=SIZE, ramps=False, phase=None, frequency=0.0):
        """A straight readout over the distance `along`, which is (kx, ky)."""
        flat, rise = 6.4e-4, 1.6e-4
        length = flat + 2 * rise * ramps
        areas = np.r_[along, 0] * (1 if ramps else (flat + rise) / flat)
        offsets = {"phase_offset": self.phase if phase is None else phase, "freq_offset": frequency}
        adc = pp.make_adc(samples, duration=length, delay=0 if ramps else rise, system=SYSTEM, **offsets)
        self.add(adc, *self.trapezoids(areas, flat + 2 * rise, rise), shows=shows)

    def listen(self, samples=SIZE):
        self.add(pp.make_adc(samples, dwell=2e-5, system=SYSTEM))

    def line(self, ky, shows, kz=0, echoes=1, start=-0.5, oversampling=1, bipolar=True, **pulse):
        """One excitation of a spoiled gradient echo. Later echoes show the next pictures."""
        receiver = {name: pulse.pop(f"adc_{name}") for name in ("phase", "frequency") if f"adc_{name}" in pulse}
        self.pulse(**pulse)
        span = (0.5 - start) * SIZE * STEP
        self.go_to(start * SIZE * STEP - span / 8, ky * STEP, kz / (self.depth * THICKNESS))
        for echo in range(echoes):
            way = -1 if bipolar and echo % 2 else 1
            self.read([way * span, 0], shows + echo, round(span / STEP) * oversampling, **receiver)
            if not bipolar:
                self.move(-1.25 * span, 0, 0)
        self.move(100, -ky * STEP, 500)

    def write(self, path, old=False):
        """Returns its signature. An `old` file has version 1.4, which does not state the use of pulses."""
        if self.define:
            order = self.axes if np.isin(self.axes, (0, 1)).all() else AXES
            self.sequence.set_definition("FOV", [WIDTH, WIDTH, self.depth * THICKNESS] @ order)
        return self.sequence.write(str(path), check_timing=False, v141_compat=old)

    def readouts(self, noise=1e-3):
        """As the converter gives them: only counted."""
        rng, maps, readouts = np.random.default_rng(0), sensitivities(), []
        z, y, x = (
            (np.arange(n) - n // 2) * pixel for n, pixel in ((self.depth, THICKNESS), *[(SIZE, WIDTH / SIZE)] * 2)
        )
        objects = {number: maps * picture(number, self.depth) for number in {one.shows or 0 for one in self.windows}}
        for number, window in enumerate(self.windows):
            along_x, along_y, along_z = (
                np.exp(-2j * np.pi * np.outer(k, r)) for k, r in zip(window.k.T, (x, y, z), strict=True)
            )
            rows = objects[window.shows or 0] @ along_x.T
            data = np.einsum("czys,sy,sz->cs", rows, along_y, along_z) / SIZE / self.depth**0.5
            data = data * window.turn * (window.shows is not None)
            data += noise * (rng.normal(size=data.shape) + 1j * rng.normal(size=data.shape))
            last = Flag.LAST_IN_SLICE | Flag.LAST_IN_MEASUREMENT
            head = AcquisitionHeader(
                flags=last * (number == len(self.windows) - 1),
                scan_counter=number + 1,
                acquisition_time_stamp=20_000_000 + int(window.time / 0.0025),
                number_of_samples=data.shape[1],
                active_channels=COILS,
                center_sample=data.shape[1] // 2,
                sample_time_us=10.0,
                position=POSITION,
                read_dir=(1.0, 0.0, 0.0),
                phase_dir=(0.0, 1.0, 0.0),
                slice_dir=(0.0, 0.0, 1.0),
                kspace_encode_step_1=number,
            )
            readouts.append(Acquisition(head, data.astype(np.complex64)))
        return readouts

    def save(self, folder, readouts=None, xml=None, old=False, stem="scan"):
        """Write `STEM.seq` and the raw file beside it, and return the latter."""
        self.write(folder / f"{stem}.seq", old)
        raw = folder / f"{stem}.mrd"
        raw.write_bytes(stream_bytes(xml or header(), self.readouts() if readouts is None else readouts))
        return raw


def gradient_echo(lines=LINES, script=None, shows=0, **options):
    """With RF spoiling, which the receiver follows."""
    script = script or Script()
    for number, ky in enumerate(lines):
        script.line(ky, shows, **{"phase": np.radians(117 * number * (number + 1) / 2 % 360)} | options)
    return script


def spin_echo_train(script, lines, shows, flip=180, position=0.0):
    """A line of None is an echo that is not read. `shows` has a picture for each echo."""
    span, crusher = SIZE * STEP, 900
    script.pulse(90, position)
    script.go_to(0.7 * span, 0, 0)
    for ky, number in zip(lines, shows, strict=True):
        script.move(0, 0, crusher)
        script.pulse(flip, position, np.pi / 2, "refocusing")
        script.move(0.075 * span, (ky or 0) * STEP, crusher)
        if ky is None:
            script.add(*script.trapezoids([1.25 * span, 0, 0], 9.6e-4))
        else:
            script.read([span, 0], number)
        script.move(0.075 * span, -(ky or 0) * STEP, 0)
    script.move(300, 300, 2000)


def echo_planar(script, lines, shows, navigators=0, ramps=False, **pulse):
    span, way = SIZE * STEP, 1
    edge = span / 2 if ramps else span * 0.625
    options = {"samples": 2 * SIZE if ramps else SIZE, "ramps": ramps}
    script.pulse(60, **pulse)
    script.go_to(-edge * (-1) ** navigators, 0, 0)
    for echo in range(navigators):
        script.read([span * (-1) ** (navigators - echo), 0], shows, **options)
    for ky in lines:
        script.add(*script.trapezoids([0, ky * STEP - script.k @ script.axes[1], 0], 2e-4, 5e-5), pp.make_delay(2e-4))
        script.read([way * span, 0], shows, **options)
        way = -way
    script.move(300, 0, 2000)
    return script


def spokes(angles, script=None, shows=0, echoes=1, kz=0, **pulse):
    script = script or Script()
    for angle in angles:
        along = np.array([np.cos(angle), np.sin(angle)]) * SIZE * STEP
        script.pulse(**pulse)
        script.go_to(*-0.625 * along, kz / (script.depth * THICKNESS))
        for echo in range(echoes):
            script.read(along * (-1) ** echo, shows + echo, 2 * SIZE)
        script.move(0, 0, 900)
    return script


def spiral(script=None, arms=6, shows=0):
    """Archimedean, from rest at the centre, and slightly denser than it need be."""
    script = script or Script()
    share = np.arange(201) / 200
    share = share**2 / (share + 0.15) * 1.15
    path = SIZE * STEP / 2 * share * np.exp(2j * np.pi * share * 0.55 * SIZE / arms)
    for arm in range(arms):
        wave = np.diff(path * np.exp(2j * np.pi * arm / arms)) / 1e-5
        wave = np.append(wave, wave[-1] * np.linspace(1, 0, 12)[1:])
        strengths = np.stack([wave.real, wave.imag], axis=1) @ script.axes[:2]
        gradients = [
            pp.make_arbitrary_grad(axis, one, first=0, last=0, delay=2e-5, system=SYSTEM)
            for axis, one in zip("xyz", strengths.T, strict=True)
            if one.any()
        ]
        script.pulse()
        script.go_to(0, 0, 0)
        script.add(pp.make_adc(500, dwell=4e-6, delay=2e-5, system=SYSTEM), *gradients, shows=shows)
        script.move(0, 0, 900)
    return script


def placed(script, folder):
    """The header and the readouts that the chain is given."""
    script.write(folder / "scan.seq")
    own, readouts = with_sequence(parse_header(header()), script.readouts(), folder / "scan.seq", Journal())
    return own, list(readouts)


def resemblance(one, other):
    return np.corrcoef(np.ravel(one), np.ravel(other))[0, 1]


def changed(readout, **fields):
    return replace(readout, head=readout.head._replace(**fields))


def error(image, number=0, depth=1):
    """How far an image is from its picture, as a share of that, at the best scale."""
    found, wanted = np.abs(image.data[0]), picture(number, depth)
    assert found.shape == wanted.shape, found.shape
    return np.linalg.norm(found * np.vdot(found, wanted) / np.vdot(found, found) - wanted) / np.linalg.norm(wanted)


def images_of(script, folder, *counters, bound=0.01, **options):
    """The images by their counters. Each must be the picture whose number is its rank among them.

    Readouts that show picture 99 belong to no image.
    """
    images, journal = reconstruct_file(script.save(folder, **options))
    assert not journal.warnings + journal.repairs, journal.warnings + journal.repairs
    keyed = {tuple(getattr(image.head, name) for name in counters): image for image in images}
    assert len(keyed) == len(images) == len({window.shows for window in script.windows} - {None, 99}), list(keyed)
    ordered = [keyed[key] for key in sorted(keyed)]
    for number, image in enumerate(ordered):
        assert (found := error(image, number, script.depth)) < bound, (number, found)
    return ordered, journal

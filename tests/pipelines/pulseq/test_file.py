"""Sequence files of every version, and those that are damaged or hostile."""

import re
import subprocess
import sys
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest

from gadgets.mrd.header import parse_header
from pipelines.pulseq import find_sequence
from pipelines.pulseq.sequence import Sequence
from pipelines.replay import reconstruct_file
from recon_core import InputError
from tests.support import pulseq
from tests.support.pulseq import LINES, SIZE, STEP, Script, error, gradient_echo

HEADER = parse_header(pulseq.header())


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    path, script = tmp_path_factory.mktemp("pulseq") / "a.seq", Script()
    script.label(REP=0)
    gradient_echo(range(-4, 4), script).write(path)
    return path.read_text()


def read(folder, text):
    (folder / "a.seq").write_bytes(text.encode("utf-8") if isinstance(text, str) else text)
    return Sequence(folder / "a.seq", HEADER)


@pytest.mark.parametrize("minor", [2, 3])
def test_the_versions_whose_blocks_have_no_duration(tmp_path, minor):
    """Written out by the format's specification: a block pulse, a delay, and a field of view in millimetres."""
    last, area = " 0" * (minor == 3), STEP / 5e-4
    events = [row for ky in LINES for row in ("0 1 0 0 0 0", f"1 0 1 {ky + 19} 0 0", "0 0 2 0 0 1")]
    parts = [
        f"[VERSION]\nmajor 1\nminor {minor}\nrevision 1",
        "[DEFINITIONS]\nFOV 240 240 5",
        "[BLOCKS]\n" + "\n".join(f"{number} {row}{last}" for number, row in enumerate(events, 1)),
        "[RF]\n1 250 1 2 0 0 0",
        f"[TRAP]\n1 {-20 * area} 100 400 100 0\n2 {SIZE * STEP / 6.4e-4} 160 640 160 0\n"
        + "\n".join(f"{ky + 19} {ky * area} 100 400 100 0" for ky in LINES),
        "[ADC]\n1 32 20000 160 0 0",
        "[DELAYS]\n1 2000",
        "[SHAPES]\n\nshape_id 1\nnum_samples 200\n1\n0\n0\n197\n\nshape_id 2\nnum_samples 200\n0\n0\n198",
    ]
    raw = gradient_echo().save(tmp_path)
    (tmp_path / "scan.seq").write_text("\n\n".join(parts))
    (image,), _ = reconstruct_file(raw)
    assert error(image) < 0.01
    assert image.head.field_of_view == pytest.approx((240, 240, 5))
    timing = Sequence(tmp_path / "scan.seq", HEADER).plan.parameters
    assert timing == {"TR": [3.16], "TE": [pytest.approx(2.58, abs=1e-3)], "flipAngle_deg": [18]}


def test_line_ends_comments_and_labels_that_are_newer_than_pypulseq(tmp_path, text):
    plain = read(tmp_path, text)
    newer = text.replace(" REP", " SOMETHING").replace("revision 0", "revision 7").replace("[RF]\n", "[RF]\n# µs\n")
    assert read(tmp_path, "\ufeff" + newer.replace("\n", "\r\n")).header == plain.header


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: "", "not a Pulseq text file"),
        (lambda text: bytes(range(256)), "not a Pulseq text file"),
        (lambda text: text.replace("minor 5", "minor 6"), "version 1.6"),
        (lambda text: text.replace("minor 5", "minor 1"), "version 1.1"),
        (lambda text: text[: text.index("[TRAP]")], "damaged or cut off"),
        (lambda text: text[: text.index("[SHAPES]")], "damaged or cut off"),
        (lambda text: text.replace("[DEFINITIONS]", "[DEFINITIONS]\nRequiredExtensions WARP"), "extension 'WARP'"),
        (lambda text: text.replace("num_samples 400", "num_samples 99999999999"), "samples in one shape; the limit"),
        (lambda text: text.replace("[EXTENSIONS]\n1 1 1 0", "[EXTENSIONS]\n1 1 1 1"), "more than 64 extensions"),
        (lambda text: text.replace("[ADC]\n1 32 ", "[ADC]\n1 1000000000 "), "samples in one readout; the limit"),
        (lambda text: re.sub(r"(\[TRAP\]\n *1 +)\S+", r"\1nan", text), "impossible"),
    ],
)
def test_a_file_that_cannot_be_used_gets_one_message(tmp_path, text, change, words):
    with pytest.raises(InputError, match=rf"^Cannot use the sequence a\.seq\. .*{words}"):
        read(tmp_path, change(text))


@pytest.mark.parametrize(
    "limit",
    [
        *(f"file.MAX_{name}" for name in ("FILE_BYTES", "BLOCKS", "EVENTS", "EVENT_BYTES", "STORED_SAMPLES")),
        *(f"{module}.MAX_DECODED_SAMPLES" for module in ("file", "gradients", "playback")),
        *("playback.MAX_READOUTS", "playback.MAX_CURVES", "sorting.MAX_IMAGES"),
    ],
)
def test_each_limit_on_a_files_size(tmp_path, text, monkeypatch, limit):
    monkeypatch.setattr(f"pipelines.pulseq.{limit}", 0)
    with pytest.raises(InputError, match="limit"):
        read(tmp_path, text)


def test_no_number_in_a_file_gives_anything_but_a_plan_or_a_message(tmp_path, text):
    text = re.sub(r"(?m)^#.*\n", "", text[: text.index("[SIGNATURE]")])
    rng, shapes = np.random.default_rng(0), text.index("[SHAPES]") + 80
    numbers = list(re.finditer(r"-?\d[\d.e+-]*", text[:shapes]))
    values = ["0", "-1", "1", "2", "7", "1e-30", "1e30", "1e300", "nan", "inf", "x", "", "99999", "2000000000"]
    refused = 0
    for _ in range(200):
        number, refused = numbers[rng.integers(len(numbers))], refused + 1
        with suppress(InputError):
            read(tmp_path, text[: number.start()] + rng.choice(values) + text[number.end() :])
            refused -= 1
    assert 50 < refused < 190


def test_a_file_that_was_changed_after_it_was_signed_gets_a_warning(tmp_path):
    raw = gradient_echo().save(tmp_path)
    (tmp_path / "scan.seq").write_text((tmp_path / "scan.seq").read_text().replace("FOV 0.24 ", "FOV 0.18 "))
    assert "changed after it was signed" in reconstruct_file(raw)[1].warnings[0]


def test_memory_does_not_follow_the_number_of_samples(tmp_path):
    gradient_echo(oversampling=200).write(tmp_path / "a.seq")
    head, rest = (tmp_path / "a.seq").read_text().split("[BLOCKS]\n")
    blocks, rest = rest.split("\n\n", 1)
    tracemalloc.start()
    try:
        sequence = read(tmp_path, f"{head}[BLOCKS]\n{(blocks + chr(10)) * 300}\n{rest}")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sequence.plan.space.count("repetition") == 300
    assert peak < 300 * SIZE * 6400  # A byte for each sample.


def test_a_folder_is_searched_by_signature(tmp_path):
    signatures = [gradient_echo(range(-4, 4), flip=flip).write(tmp_path / f"{flip}.seq") for flip in (10, 20)]
    (tmp_path / "0.seq").mkdir()
    (tmp_path / "1.seq").write_bytes(b"\xff" * 99)

    def found(*arguments, **keywords):
        return find_sequence(tmp_path, parse_header(pulseq.header(*arguments, **keywords)))

    assert found(signatures[1]) == found(signatures[1], name="anything") == tmp_path / "20.seq"
    assert found() is found("10.seq") is found("../10") is found("f" * 32, last_line=63) is None
    placed = Sequence(tmp_path / "20.seq", parse_header(pulseq.header(signatures[1]))).header
    assert find_sequence(tmp_path, placed) is None
    with pytest.raises(InputError, match=f"signature is {'f' * 32}. No file"):
        found("f" * 32)
    (tmp_path / "20.seq").write_bytes((tmp_path / "10.seq").read_bytes())
    with pytest.raises(InputError, match="No file"):
        found(signatures[1])


def test_pypulseq_is_imported_only_when_a_file_is_read():
    code = "import sys, pipelines.pulseq.sequence, pipelines.replay; sys.exit('pypulseq' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

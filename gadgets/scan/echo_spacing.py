"""What distortion correction needs to know of the echo train behind an EPI image."""

from dataclasses import dataclass

from gadgets.mrd.messages import AcquisitionHeader

Train = tuple[int, int, int, int]  # (encoding space, contrast, set, repetition)


@dataclass(frozen=True)
class EchoTrain:
    """Its echoes are `spacing` ms apart, if that is known, and `step` lines: negative if the line numbers fall."""

    spacing: float | None
    step: float


def train_of(head: AcquisitionHeader) -> Train:
    return head.encoding_space_ref, head.contrast, head.set, head.repetition

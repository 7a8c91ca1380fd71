"""The words in which any stage refuses a kind of scan."""

from gadgets.mrd.header import EncodingSpace, Header
from gadgets.mrd.messages import AcquisitionHeader
from recon_core import InputError


def simultaneous_multi_slice(evidence: str) -> InputError:
    return InputError(
        f"This is a simultaneous multi-slice (SMS, multiband) scan ({evidence}), whose slices Sparsetron cannot "
        "separate. Use a reconstruction with slice-GRAPPA or SMS-SENSE."
    )


def spectroscopy(evidence: str) -> InputError:
    return InputError(f"This is a spectroscopy scan ({evidence}), not an image. Use a spectroscopy tool.")


def space_of(header: Header, head: AcquisitionHeader) -> EncodingSpace:
    """The encoding space that a readout names."""
    if head.encoding_space_ref >= len(header.encodings):
        raise InputError(
            f"A readout has encoding_space_ref = {head.encoding_space_ref}, but the header describes only "
            f"{len(header.encodings)} encoding space(s). Add the missing <encoding>."
        )
    return header.encodings[head.encoding_space_ref]

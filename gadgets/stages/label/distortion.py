"""The attributes by which an EPI image can be corrected for distortion. Their meanings are those of BIDS."""

from gadgets.dialects import dialect_of
from gadgets.dialects.orientation import in_gadgetron_order, patient_mirror
from gadgets.mrd.messages import AcquisitionHeader
from gadgets.scan import Scan
from gadgets.scan.echo_spacing import train_of


def distortion_attributes(head: AcquisitionHeader, scan: Scan) -> dict[str, list[str]]:
    """Times are in ms. Under "j", a higher field moves the signal towards the later rows of the image."""
    if (train := scan.echo_trains.get(train_of(head))) is None:
        return {}
    mirrored = -2 in patient_mirror(scan) and not in_gadgetron_order(scan)
    onward = (train.step > 0) == (mirrored == dialect_of(scan.header).mirrored)
    attributes = {"SparsetronPhaseDirection": ["j" if onward else "j-"]}
    if train.spacing:
        space = scan.header.encodings[head.encoding_space_ref]
        effective = train.spacing / abs(train.step) * space.encoded.field_of_view[1] / space.recon.field_of_view[1]
        times = {
            "SparsetronEchoSpacing": train.spacing,
            "SparsetronEffectiveEchoSpacing": effective,
            "SparsetronTotalReadoutTime": effective * (space.recon.matrix[1] - 1),
        }
        attributes |= {name: [f"{value:.6g}"] for name, value in times.items()}
    return attributes

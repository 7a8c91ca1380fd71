import pytest

from benchmarks.real_cases import cases
from recon_core import reconstruct


@pytest.mark.parametrize("method", ["bivariate", "flpadmm", "fcsa-mt", "lasal", "contourlet-adm"])
def test_the_hardest_real_case_gains_three_decibels(method, shared_data):
    """One coil and six echoes at R = 6, where the prior has to do all the work."""
    case = next(case for case in cases(shared_data) if case.name == "rat-6echo-1ch/random-points")
    image = reconstruct(case.kspace, case.mask, method=method).image
    assert case.score(image) > case.score(case.zero_filled()) + 3

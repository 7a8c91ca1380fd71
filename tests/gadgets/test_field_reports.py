"""Forty faults that people have reported against other MRD tools, each with the test that shows we do not share it."""

import ast
from pathlib import Path

import pytest

TESTS = Path(__file__).parents[1]
ALIGN, BUFFER, CALIBRATE, GEOMETRY, SORT, WHITEN = (
    f"gadgets/stages/test_{name}.py" for name in ("align", "buffer", "calibrate", "geometry", "sort", "whiten")
)
HEADER, MEMORY = "gadgets/mrd/test_header.py", "gadgets/scan/test_memory.py"
FILES, FORMATS = "pipelines/readers/test_mrd_files.py", "pipelines/writers/test_geometry.py"
FAULTS, CLIENTS = "pipelines/online/test_faults.py", "pipelines/online/test_clients.py"
DICOM = "pipelines/writers/test_dicom.py"

# The report (a GitHub repository and its issue or pull request), the file, and the test less its "test_".
REPORTS = [
    ("gadgetron/gadgetron#1199", ALIGN, "bipolar_asymmetric_echoes_overlay_in_3d"),
    ("PTB-MR/mrpro#832", ALIGN, "a_reversed_echo_is_mirrored_about_its_centre_sample"),
    ("ismrmrd/siemens_to_ismrmrd#142", GEOMETRY, "a_wrong_centre_is_corrected_and_reported"),
    ("ismrmrd/ismrmrd#131", GEOMETRY, "low_resolution_oversampling_and_interpolation_together"),
    ("PTB-MR/mrpro#217", GEOMETRY, "surplus_lines_of_the_last_shot_enlarge_the_grid"),
    ("PTB-MR/mrpro#144", GEOMETRY, "two_declared_partitions_and_a_doubled_recon_matrix"),
    ("ismrmrd/philips_to_ismrmrd#4", GEOMETRY, "a_header_that_declares_more_than_was_acquired"),
    ("gadgetron/gadgetron#1012", ALIGN, "oversampling_at_any_ratio_is_cropped_about_the_centre"),
    ("neurodesk/neurocontainers#3206", ALIGN, "every_header_dialect_gives_one_image"),
    ("MagneticResonanceImaging/MRIReco.jl#239", GEOMETRY, "phase_and_slice_oversampling_are_cropped"),
    ("MagneticResonanceImaging/MRIReco.jl#156", GEOMETRY, "odd_and_even_sizes"),
    ("MagneticResonanceImaging/MRIReco.jl#242", BUFFER, "averages_are_summed_on_arrival_and_weighted_by_count"),
    ("SyneRBI/SIRF#513", BUFFER, "a_volume_with_no_flags_or_one_for_each_partition"),
    ("gadgetron/gadgetron#472", CALIBRATE, "a_separate_reference_is_never_mixed_into_the_data"),
    ("MagneticResonanceImaging/MRIReco.jl#237", CALIBRATE, "embedded_lines_feed_the_maps_and_the_solve"),
    ("ismrmrd/ismrmrd#142", CALIBRATE, "lines_interleaved_over_frames_are_pooled"),
    ("MagneticResonanceImaging/MRIReco.jl#227", SORT, "the_surface_coil_flag_alone_drops_nothing"),
    ("PTB-MR/mrpro#309", SORT, "body_coil_lines_are_kept_apart"),
    ("gadgetron/gadgetron#598", WHITEN, "a_separate_noise_scan_is_matched_by_coil_name"),
    ("ismrmrd/siemens_to_ismrmrd#56", WHITEN, "a_wrong_noise_dwell_time_is_caught_by_the_data"),
    ("gadgetron/gadgetron#560", WHITEN, "a_missing_noise_scan_is_estimated_and_labelled"),
    ("mikgroup/sigpy#73", CALIBRATE, "maps_cover_the_object_at_any_noise_level"),
    ("mikgroup/sigpy#9", CALIBRATE, "anatomy_wider_than_the_field_of_view"),
    ("PTB-MR/mrpro#906", CALIBRATE, "phase_is_smooth_and_agrees_across_slices_and_echoes"),
    ("mrirecon/bart#308", CALIBRATE, "many_coils_are_compressed"),
    ("mikgroup/sigpy#47", CALIBRATE, "a_volume_undersampled_along_both_phase_axes"),
    ("mikgroup/sigpy#23", CALIBRATE, "scaling_the_input_only_scales_the_image"),
    ("PTB-MR/mrpro#828", GEOMETRY, "a_lopsided_phantom_keeps_its_orientation_unless_flipped"),
    ("SyneRBI/SIRF#262", FORMATS, "slices_are_sorted_along_their_normal"),
    ("ismrmrd/ismrmrd#248", FORMATS, "marker_lands_at_its_patient_position"),
    ("gadgetron/gadgetron#548", DICOM, "one_recorded_scale_fills_the_range"),
    ("ismrmrd/ismrmrd-python#28", HEADER, "schema_faults_are_mended_and_reported"),
    ("ismrmrd/siemens_to_ismrmrd#152", FILES, "format_is_told_by_content_and_not_by_name"),
    ("ismrmrd/ismrmrd-python#65", FILES, "hdf5_is_read_in_few_blocks_of_bounded_size"),
    ("SyneRBI/SIRF#290", FILES, "input_is_read_while_another_process_locks_it_and_is_never_changed"),
    ("gadgetron/gadgetron#490", MEMORY, "a_scan_that_cannot_fit_is_refused_at_its_first_lines"),
    ("gadgetron/gadgetron#870", FAULTS, "imaging_data_that_gives_no_image_is_a_failure_that_the_peer_hears_of"),
    ("gadgetron/gadgetron#1007", FAULTS, "a_gadget_that_dies_ends_in_error_close_and_release"),
    ("neurodesk/neurocontainers#3197", CLIENTS, "an_adjustment_connection_with_null_parameters_and_no_data_ends_well"),
    (
        "kspaceKelvin/python-ismrmrd-server#13",
        "system/test_execute.py",
        "the_online_path_needs_nothing_of_the_ismrmrd_package",
    ),
]


def test_there_are_forty():
    assert len({report for report, _, _ in REPORTS}) == 40


@pytest.mark.parametrize(("report", "file", "name"), REPORTS, ids=[row[0] for row in REPORTS])
def test_the_named_test_exists(report, file, name):
    module = ast.parse((TESTS / file).read_text(encoding="utf-8"))
    assert f"test_{name}" in {node.name for node in module.body if isinstance(node, ast.FunctionDef)}

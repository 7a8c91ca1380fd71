import codecs
import pickle
import re
from pathlib import Path

import pytest

from gadgets.scan.settings import Settings
from pipelines.chain import STAGES
from pipelines.configuration import load_pipeline, parse_assignments, preset_names
from recon_core import InputError

PRESET = '# Réglé pour le genou\nversion = 1\nmethod = "sense"\nweight = 0.5\noutputs = ["magnitude", "phase"]\n'
GADGET = "def twice(messages, scan):\n    for message in messages:\n        yield from (message, message)\n"


def preset(folder, text, name="site.toml"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def test_default_preset_changes_nothing():
    assert load_pipeline().settings == Settings()
    assert load_pipeline().gadgets() is None


@pytest.mark.parametrize("name", preset_names())
def test_every_preset_loads_by_name_over_the_network(name):
    pipeline = load_pipeline(f"{name}.xml", trusted=False)
    assert pipeline.name == name
    assert pickle.loads(pickle.dumps(pipeline)) == pipeline


def test_gadgetrons_generic_names_choose_the_matching_preset():
    settings = load_pipeline("Generic_Cartesian_Grappa.xml", trusted=False).settings
    assert (settings.filter, settings.scale, settings.pixels) == ("gadgetron", 10, "uint16")
    with_maps = load_pipeline("Generic_Cartesian_Grappa_SNR.xml", trusted=False).settings
    assert with_maps == settings.model_copy(update={"outputs": ("magnitude", "gfactor", "snr")})
    with pytest.raises(InputError, match=r"Unknown preset.*Choose from: default"):
        load_pipeline("CMR_2DT_T1Mapping_SASHA.xml", trusted=False)


@pytest.mark.parametrize(
    ("name", "preset"),
    [
        ("epi.xml", "default"),
        ("epi_gtplus_grappa.xml", "gadgetron"),
        ("Generic_Cartesian_Grappa_EPI.xml", "gadgetron"),
        ("Generic_Cartesian_Grappa_EPI_AVE.xml", "gadgetron"),
    ],
)
def test_gadgetrons_epi_names_choose_a_preset(name, preset):
    assert load_pipeline(name, trusted=False) == load_pipeline(preset)


@pytest.mark.parametrize(
    "content",
    [
        PRESET.encode(),
        PRESET.replace("\n", "\r\n").encode("utf-8-sig"),
        PRESET.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + PRESET.encode("utf-16-be"),
        PRESET.encode("utf-16-le"),
        PRESET.replace("\n", "\r\n").encode("cp1252"),
        PRESET.replace("\n", "\r").encode(),
        PRESET.replace(" = ", "\u00a0=\u00a0").replace("1", '"1"').encode(),
    ],
    ids=["plain", "bom", "utf16", "utf16be", "utf16-no-bom", "cp1252", "cr", "pasted"],
)
def test_preset_reads_the_same_however_it_was_saved(tmp_path, content):
    settings = load_pipeline(preset(tmp_path, content)).settings
    assert settings == Settings(method="sense", weight=0.5, outputs=("magnitude", "phase"))


def test_later_sources_win(tmp_path, monkeypatch):
    path = preset(tmp_path, "weight = 2\niterations = 3\nreplicas = 4")
    monkeypatch.setenv("SPARSETRON_ITERATIONS", "30")
    monkeypatch.setenv("SPARSETRON_REPLICAS", "40")
    settings = load_pipeline(path, {"replicas": "400"}).settings
    assert (settings.weight, settings.iterations, settings.replicas) == (2, 30, 400)


def test_text_values_become_typed():
    assignments = ["outputs=magnitude, Phase", "anonymize=True", "virtual-coils = 4", "deadline=none", "flip=none"]
    settings = load_pipeline(overrides=parse_assignments(assignments)).settings
    assert settings == Settings(outputs=("magnitude", "phase"), anonymize=True, virtual_coils=4, flip="none")


def test_method_parameters_come_from_every_source(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARSETRON_FCSA_MT_BETA", "0.25")
    pipeline = load_pipeline(preset(tmp_path, "[fcsa-mt]\nalpha = 0.5"))
    assert pipeline.settings.parameters == {"fcsa-mt": {"alpha": 0.5, "beta": "0.25"}}
    changed = pipeline.override({"fcsa-mt.alpha": "2"})
    assert changed.settings.parameters["fcsa-mt"]["alpha"] == "2"
    assert pipeline.settings.parameters["fcsa-mt"]["alpha"] == 0.5


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"wieght": "1"}, "Unknown setting 'wieght'. Did you mean 'weight'?"),
        ({"method": "sence"}, "Did you mean 'sense'?"),
        ({"pixels": "scaner"}, "Did you mean 'scanner'?"),
        ({"outputs": "magnitude,phaze"}, "Did you mean 'phase'?"),
        ({"lasl.mu": "1"}, "Did you mean 'lasal'?"),
        ({"fcsa-mt.alphax": "1"}, "Did you mean 'alpha'?"),
        ({"weight": "-1"}, "weight = '-1': it should be greater than or equal to 0"),
        ({"weight": "nan"}, "weight = 'nan'"),
        ({"weight": "0,5"}, "weight = '0,5'"),
        ({"weight": {"a": 1}}, "weight = {'a': 1}"),
        ({"iterations": "1.5"}, "iterations = '1.5'"),
        ({"stages": "sort,whitten"}, "Did you mean 'whiten'?"),
        ({"stages": 3}, "stages = 3"),
    ],
)
def test_bad_settings_are_named(overrides, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_pipeline(overrides=overrides)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2", "version = 2"),
        ("", "empty"),
        ("method = sense", "line 1"),
        ("wieght = 1", "'weight'"),
        (b"\x89HDF\0", "TOML"),
    ],
)
def test_bad_presets_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=f"site.toml.*{message}"):
        load_pipeline(preset(tmp_path, text))


def test_bad_environment_is_named_and_a_near_miss_is_noted(monkeypatch, caplog):
    monkeypatch.setenv("SPARSETRON_ANONYMISE", "true")
    monkeypatch.setenv("SPARSETRON_THREADS", "1")
    assert load_pipeline().settings == Settings()
    assert caplog.messages == ["SPARSETRON_ANONYMISE is ignored. Did you mean SPARSETRON_ANONYMIZE?"]
    monkeypatch.setenv("SPARSETRON_WEIGHT", "heavy")
    with pytest.raises(InputError, match=r"SPARSETRON_WEIGHT.*'heavy'"):
        load_pipeline()


def test_a_scanners_own_keys_are_ignored_but_not_its_bad_values():
    values = {"sendOriginal": "False", "options": {"a": 1}, "weight": "2", "iterations": None}
    assert load_pipeline().override(values, ignore_unknown=True).settings == Settings(weight=2)
    with pytest.raises(InputError, match="weight"):
        load_pipeline().override({"weight": "1e9"}, ignore_unknown=True)


def test_own_gadget_is_found_beside_its_preset(tmp_path):
    (tmp_path / "mine.py").write_text(GADGET)
    *built_in, twice = load_pipeline(preset(tmp_path, 'stages = ["default", "mine.py:twice"]')).gadgets()
    assert built_in == list(STAGES)
    assert list(twice([1], None)) == [1, 1]
    with pytest.raises(InputError, match="Did you mean 'twice'"):
        load_pipeline(preset(tmp_path, 'stages = ["mine.py:twise"]')).gadgets()
    with pytest.raises(InputError, match="No module named 'absent'"):
        load_pipeline(preset(tmp_path, 'stages = ["absent:gadget"]')).gadgets()


def test_the_network_can_name_no_file_or_module(tmp_path, monkeypatch):
    path = preset(tmp_path, "weight = 3")
    monkeypatch.chdir(tmp_path)
    for name in (str(path), "site.toml", "site", "../presets/default", "./site.toml"):
        with pytest.raises(InputError, match="Unknown preset"):
            load_pipeline(name, trusted=False)
    for stages in ("math:sqrt", ["sort", "mine.py:twice"]):
        with pytest.raises(InputError, match="refused"):
            load_pipeline(overrides={"stages": stages}, trusted=False)
    assert load_pipeline(overrides={"stages": "sort, whiten"}, trusted=False).gadgets() == ["sort", "whiten"]


def test_the_network_can_choose_a_sites_preset_with_its_own_gadget(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(GADGET)
    preset(tmp_path, 'stages = ["mine.py:twice"]', "Knee.toml")
    monkeypatch.setenv("SPARSETRON_PRESETS", str(tmp_path))
    assert load_pipeline("knee.xml", {"weight": 2}, trusted=False).gadgets()[0].__name__ == "twice"


def test_the_manual_lists_every_setting_and_preset():
    manual = (Path(__file__).parents[2] / "docs" / "settings.md").read_text(encoding="utf-8")
    names = [*(set(Settings.model_fields) - {"parameters"}), *preset_names()]
    assert [name for name in names if f"| `{name}` |" not in manual] == []

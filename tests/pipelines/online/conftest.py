import pytest

from tests.support.online import serving


@pytest.fixture
def node(tmp_path):
    with serving(tmp_path) as running:
        yield running


@pytest.fixture
def site_gadget(tmp_path, monkeypatch):
    """Makes a preset on the server, with a gadget of the site's own before the built-in stages."""
    folder = tmp_path / "presets"
    folder.mkdir()
    monkeypatch.setenv("SPARSETRON_PRESETS", str(folder))

    def make(name, source):
        (folder / f"{name}.py").write_text(source)
        (folder / f"{name}.toml").write_text(f'stages = ["{name}.py:gadget", "default"]')

    return make

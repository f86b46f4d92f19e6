"""A run replaces only its own files."""

import json
from pathlib import Path

import pandas as pd
import pytest

from bayes_sae.cli.folder import Folder
from bayes_sae.errors import SpecificationError


class SavedText:
    def __init__(self, text):
        self.text = text

    def save(self, path):
        path.write_text(self.text)


def run(out, text, names=("estimates.csv",)):
    folder = Folder(out)
    with folder.writing(["estimates.csv", "map.png"], []):
        folder.keep_fit(SavedText(text), "key")
        for name in names:
            (folder.aside / name).write_text(text)
        folder.publish()


@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize("name", ["estimates.csv", "fit.nc", "run.json", "UNFINISHED.txt"])
def test_a_file_of_the_users_stops_the_run_before_it_starts(tmp_path, name, earlier):
    if earlier:
        run(tmp_path, "first")
    (tmp_path / name).write_text('{"files": {}}')
    before = {file: file.read_text() for file in tmp_path.iterdir()}
    with pytest.raises(SpecificationError, match=f"would replace.*'{name}'"):
        run(tmp_path, "second")
    assert {file: file.read_text() for file in tmp_path.iterdir()} == before


def test_a_file_that_the_run_does_not_write_is_no_obstacle(tmp_path):
    (tmp_path / "map.png").write_text("mine")
    run(tmp_path, "first")
    with pytest.raises(SpecificationError, match=r"'map\.png'.*--resume"):
        run(tmp_path, "second", ["estimates.csv", "map.png"])
    assert (tmp_path / "map.png").read_text() == "mine"
    (tmp_path / "map.png").unlink()
    run(tmp_path, "third", ["estimates.csv", "map.png"])
    assert (tmp_path / "estimates.csv").read_text() == "third"
    assert set(json.loads((tmp_path / "run.json").read_text())) == {"fit", "files"}


def test_a_model_file_passes_reading_options_by_column(project, command):
    plain = command("check", "model.toml")
    table = pd.read_csv("counts.csv").assign(flag="p", other="e")
    text = table.to_csv(index=False).replace("other", "flag")
    Path("counts.csv").write_text(text.replace("\n", "\n" + "words," * table.shape[1] + "\n", 1))
    options = 'header = [1, 2]\ntotals = "drop"\nmissing = { x = [-99] }\nzero = "-"\n[neighbours]'
    Path("model.toml").write_text(Path("model.toml").read_text().replace("[neighbours]", options))
    assert command("check", "model.toml") == plain

import shutil
from pathlib import Path

import pandas as pd
import pytest

import ns3lora_alloc as lora
from tests.study.support import SMALL, edit

# Written by the first release. Never write it again: users hold folders like it.
FORMAT_1 = Path(__file__).parent / "format-1"


def test_format_1_opens():
    study = lora.load_study(FORMAT_1)
    as_written = pd.read_csv(FORMAT_1 / "ranking.csv")
    assert (len(study.runs), len(study.failed)) == (12, 2)
    pd.testing.assert_frame_equal(study.ranking()[list(as_written)], as_written, check_dtype=False)
    assert len(study.examples["min-sf"].devices) == 30
    assert study.examples["adr-chirpstack"].timeline["at_target"].notna().any()


def test_a_study_comes_back_as_it_was(tmp_path, in_process):
    def formula(network, rng):
        return lora.Allocation(sf=9)

    formula.__name__ = "=1+1"
    grid = {
        "channels_hz": [[868100000], [868100000, 868300000]],
        "duty_cycle": [False],
        "receiver.demodulators": ["unlimited", 1],
        "propagation.exponent": [3.5],
        "apply": ["direct"],
    }
    keys = {"scenario": lora.Scenario(**SMALL), "allocators": [formula], "seeds": 1, "grid": grid}
    study, loaded = lora.sweep(keys, out=tmp_path), lora.load_study(tmp_path)
    assert loaded.about == study.about
    pd.testing.assert_frame_equal(loaded.runs, study.runs)
    assert loaded.runs["lost_no_demodulator"].gt(0).tolist() == [False, True, False, True]
    assert list(loaded.examples) == ["=1+1"]
    assert "\n'=1+1," in (tmp_path / "runs.csv").read_text()


def test_a_newer_format_is_neither_read_nor_overwritten(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "study")
    edit(folder / "study.json", '"format_version": 1', '"format_version": 2')
    with pytest.raises(lora.InputError, match="upgrade"):
        lora.load_study(folder)
    with pytest.raises(lora.InputError, match="upgrade"):
        lora.compare("city", ["min-sf"], out=folder)


def test_another_folder_is_no_study(tmp_path):
    with pytest.raises(lora.InputError, match="holds no whole study"):
        lora.load_study(tmp_path)

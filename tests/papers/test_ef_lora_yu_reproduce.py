"""Both papers' `reproduce`, from the command line, with the large experiments shrunk."""

import pandas as pd
import pytest

from ns3lora_alloc.models import yu
from ns3lora_alloc.papers import bench
from ns3lora_alloc.papers.ef_lora import setups
from ns3lora_alloc.papers.yu import packets, sweeps
from ns3lora_alloc.papers.yu.policies import policies


@pytest.fixture
def reproduced(cli, tmp_path, monkeypatch):
    # Rendering is most of the cost, and the same for every paper.
    monkeypatch.setattr(bench, "save_figure", lambda figure, path: path.touch())

    def run(paper, figures):
        done = cli("reproduce", paper, "--out", tmp_path / "out")
        assert done.status == 0, done.err
        drawn = sorted((tmp_path / "out").glob("*.png"))
        assert len(drawn) == figures
        assert all(len(pd.read_csv(path.with_suffix(".csv"))) > 1 for path in drawn)
        return pd.read_csv(tmp_path / "out" / "claims.csv", index_col="id")

    return run


def numbers(cell):
    return [float(number) for number in cell.split(",")]


def test_ef_lora(reproduced, monkeypatch, request):
    whole = setups.network
    monkeypatch.setattr(setups, "network", lambda devices, *a, **k: whole(max(3, devices // 100), *a, **k))
    request.addfinalizer(setups.plan.cache_clear)
    request.addfinalizer(setups.per_device.cache_clear)
    claims = reproduced("ef-lora", 10)
    unprinted = dict.fromkeys(
        ["ef-toa", "ef-rs-shares", "ef-range", "ef-theta", "ef-pdr", "ef-ee", "ef-ppp"], "unprinted"
    )
    expected = {"ef-sensitivity": "agrees", "ef-example": "differs", **unprinted}
    assert claims["verdict"][list(expected)].to_dict() == expected
    assert {"ef-200", "ef-3000"} <= set(claims.index)
    assert numbers(claims["computed"]["ef-example"]) == pytest.approx([33.3, 16.1, 50.0, 19.2], abs=0.1)
    assert numbers(claims["computed"]["ef-ee"]) == pytest.approx([1.95613, 1.63613, 1.68729], abs=1e-4)
    greedy, optimum = numbers(claims["computed"]["ef-optimum"])
    assert 0.97 * optimum <= greedy <= optimum


def test_yu(reproduced, monkeypatch, request):
    usual = policies(yu.RURAL)["adaptive"]
    monkeypatch.setattr(yu, "optimal_shares", lambda *a, **k: usual)  # test_yu_model.py tests the search
    request.addfinalizer(policies.cache_clear)
    monkeypatch.setattr(sweeps, "SNAPSHOTS", (2000, 2000))
    monkeypatch.setattr(packets, "LAYOUTS", (1, 1))
    claims = reproduced("yu", 9)
    expected = {
        **dict.fromkeys(["yu-outage-adaptive", "yu-outage-urban", "yu-rate"], "agrees"),
        **dict.fromkeys(
            ["yu-tables", "yu-radius-rural", "yu-outage-fixed", "yu-shares", "yu-power"], "partly"
        ),
        **dict.fromkeys(["yu-rings", "yu-trials"], "unprinted"),
        "yu-radius-urban": "differs",
    }
    assert claims["verdict"][list(expected)].to_dict() == expected
    assert numbers(claims["computed"]["yu-power"]) == pytest.approx([6.23, 3.57], abs=0.2)
    assert numbers(claims["computed"]["yu-simulated"]) == pytest.approx([0.0344, 0.0273], abs=0.015)

import numpy as np
import pytest

import ns3lora_alloc as lora
from ns3lora_alloc.files.scenario_file import bundled_scenarios
from ns3lora_alloc.network.traffic import arrivals
from tests.support import FOUR_GATEWAYS, network, scenario


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"devices__radus_m": 5}, "unknown key 'devices.radus_m'; did you mean 'radius_m'"),
        ({"period_s": 5}, "did you mean 'devices.period_s'"),
        ({"devices__seed": 5}, "belongs at the top"),
        ({"devices__count": 0}, "devices.count: should be greater than or equal to 1, not 0"),
        ({"devices__count": True}, "devices.count: cannot be true"),
        ({"duration_s": float("nan")}, "duration_s"),
        ({"warmup_s": 3600}, "warmup_s .* less than duration_s"),
        ({"channels_hz": [868.1]}, r"channels_hz\[0\]"),
        ({"channels_hz": [915_000_000]}, "915000000 is not a EU868 channel"),
        ({"channels_hz": [868_100_000] * 2}, "listed twice"),
        ({"receiver__preset": "ns-3"}, "did you mean 'ns3'"),
        ({"propagation__fading": "lognormal"}, "needs fading_db"),
        ({"devices": 3}, "devices: should be a table"),
    ],
)
def test_a_bad_scenario_names_its_key(changes, message):
    with pytest.raises(lora.InputError, match=message):
        scenario(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"devices__count": 6_000_000}, "6,000,000 devices are over the limit"),
        ({"devices__count": 1_000_000, "gateways__count": 300}, "links"),
        ({"devices__count": 100, "devices__period_s": 1, "duration_s": 1e9}, "uplinks, over the limit"),
    ],
)
def test_oversized_runs_are_refused(changes, message):
    with pytest.raises(lora.InputError, match=message):
        lora.run(scenario(**changes), "min-sf")


@pytest.mark.parametrize("name", bundled_scenarios())
def test_a_bundled_scenario_survives_being_resolved(name):
    resolved = lora.load_scenario(name).resolved()
    assert lora.Scenario.model_validate(resolved).resolved() == resolved


def test_a_disc_is_filled_evenly_and_losses_follow_distance():
    drawn = network(devices__count=20_000, devices__radius_m=2000)
    distance_m = np.hypot(*drawn.device_xy_m.T)
    assert distance_m.max() <= 2000
    assert np.mean(distance_m < 1000) == pytest.approx(0.25, abs=0.01)
    assert drawn.path_loss_db[:, 0] == pytest.approx(7.7 + 37.6 * np.log10(distance_m))


def test_gateway_layouts():
    assert sorted(map(tuple, network(**FOUR_GATEWAYS).gateway_xy_m)) == [
        (x, y) for x in (-2000, 2000) for y in (-2000, 2000)
    ]
    hexagon = network(gateways__count=7, gateways__spacing_m=1000).gateway_xy_m
    assert np.hypot(*hexagon.T) == pytest.approx([0] + [1000] * 6, abs=1e-6)


def test_devices_stay_around_their_gateways():
    drawn = network(gateways__count=7, devices__layout="around-gateways", devices__radius_m=500)
    assert np.linalg.norm(drawn.device_xy_m[:, None] - drawn.gateway_xy_m, axis=2).min(axis=1).max() <= 500


def test_shadowing_is_per_link_and_moves_no_device():
    plain, shadowed = (network(**FOUR_GATEWAYS, propagation__shadowing_db=db) for db in (0, 6))
    added_db = shadowed.path_loss_db - plain.path_loss_db
    assert added_db.std() == pytest.approx(6, abs=0.2)
    assert abs(np.corrcoef(added_db[:, 0], added_db[:, 1])[0, 1]) < 0.1


def test_latitude_and_longitude_become_metres(tmp_path):
    (tmp_path / "gateways.csv").write_text("id,lat,lon\na,0,0\n")
    (tmp_path / "devices.csv").write_text("id,lat,lon,period_s,payload_bytes\nn,0.01,0,60,5\ne,0,0.01,,\n")
    drawn = network(gateways__file=tmp_path / "gateways.csv", devices__file=tmp_path / "devices.csv")
    # A degree at the equator is 110,574 m of latitude and 111,319 m of longitude.
    assert drawn.device_xy_m.ravel() == pytest.approx([0, 1105.74, 1113.19, 0], abs=0.02)
    assert drawn.period_s.tolist() == [60, 600]
    assert drawn.payload_bytes.tolist() == [5, 20]


def _arrivals(drawn, duration_s):
    windows = list(arrivals(drawn, duration_s))
    return np.concatenate([w.time_s for w in windows]), np.concatenate([w.device for w in windows])


def test_periodic_traffic_keeps_each_period_across_windows():
    time_s, device = _arrivals(
        lora.Network.from_path_loss([100, 100], period_s=[1, 7], traffic="periodic"), 140_000
    )
    assert np.diff(time_s[device == 0]) == pytest.approx(np.ones(139_999))
    assert np.diff(time_s[device == 1]) == pytest.approx(np.full(19_999, 7))


def test_poisson_traffic_has_exponential_gaps_at_each_rate():
    time_s, device = _arrivals(lora.Network.from_path_loss([100, 100], period_s=[1, 4]), 100_000)
    for index, period_s in enumerate((1, 4)):
        gaps_s = np.diff(time_s[device == index])
        assert [gaps_s.mean(), gaps_s.std()] == pytest.approx([period_s, period_s], rel=0.03)

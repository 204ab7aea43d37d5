import numpy as np
import pytest

import ns3lora_alloc as lora
from ns3lora_alloc.network.allocation import resolve

THREE = lora.Network.from_path_loss(
    [120, 145, 200], device_ids=["near", "far", "lost"], payload_bytes=[20, 60, 20]
)


def test_what_is_left_out_takes_the_regions_default():
    settings = resolve(THREE, lora.Allocation())
    assert settings.sf.tolist() == [12, 9, 12]  # 60 bytes fit SF9 at most
    assert settings.tx_power_dbm.tolist() == [14, 14, 14]
    assert settings.channel_mask.all()


@pytest.mark.parametrize(
    ("allocation", "message"),
    [
        ({"sf": [7, 6, 7]}, "device far: SF6 .* use SF 7, 8, 9"),
        ({"sf": 10}, "device far: SF10 .* 60 payload bytes"),
        ({"sf": [7, 7.5, 7]}, "device far: SF7.5"),
        ({"sf": [7, 7]}, "shape .* each of the 3 devices"),
        ({"sf": [7, 7, np.nan]}, "device lost: sf is nan"),
        ({"sf": "fast"}, "must hold numbers"),
        ({"tx_power_dbm": 16}, r"device near: .* over its maximum of 14 .*and 2 more"),
        ({"tx_power_dbm": [14, 13, 14]}, "device far: tx_power_dbm 13 is not a step"),
        ({"channels_hz": [868_100_000, 868_100_000, 867_100_000]}, "device lost: channel 867100000"),
        ({"channels_hz": [[868_100_000], [], [868_100_000]]}, "device far: it has no channel"),
        ({"sf": 7, "bandwidth_hz": 500_000}, "use 125 kHz"),
        ({"duty_cycle_cap": [1, 2, 1]}, "device far: duty_cycle_cap 2"),
    ],
)
def test_an_illegal_allocation_names_the_device(allocation, message):
    with pytest.raises(lora.InputError, match=message):
        resolve(THREE, lora.Allocation(**allocation))


def test_min_sf_is_the_first_whose_sensitivity_is_met():
    # At 14 dBm "far" arrives with -131 dBm; SF7 needs -130 and SF8 -132.5.
    assert THREE.min_sf().tolist() == [7, 8, 12]
    assert THREE.min_sf(margin_db=2).tolist() == [7, 9, 12]
    assert THREE.reachable.tolist() == [True, True, False]


def test_us915_keeps_to_payload_limits_and_dwell_time():
    drawn = lora.Network.from_path_loss([150] * 3, region="US915", payload_bytes=[11, 12, 126])
    assert drawn.slowest_sf.tolist() == [10, 9, 7]


def test_powers_are_rounded_up_to_a_step_and_capped():
    assert THREE.quantise_power([-5, 8.1, 30]).tolist() == [2, 10, 14]

"""The radio side of a class A downlink: rates, frequencies, powers and what a device can hear."""

import numpy as np

from ns3lora_alloc.arrays import Floats, Ints
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.radio.airtime import MODE_BANDWIDTH_HZ, MODE_SF, mode_of
from ns3lora_alloc.radio.receiver import sensitivity_by_mode
from ns3lora_alloc.radio.regions.region import Region

# As in the ns-3 lorawan module: about 6 dB worse than a gateway.
DEVICE_SENSITIVITY_DBM = sensitivity_by_mode([-124.0, -127.0, -130.0, -133.0, -135.0, -137.0])
HIGH_POWER_DBM = 27.0
_UPLINK_BAND_POWER_DBM = 14.0
_WIDE_CHANNELS = 8
_WIDE_SPACING_HZ = 600_000


def rx1_power_dbm(region: Region) -> float:
    """RX1 shares the uplink's channel and its power limit, unless the region has downlink channels."""
    return _UPLINK_BAND_POWER_DBM if region.rx1_bandwidth_hz is None else HIGH_POWER_DBM


def rx1_modes(region: Region) -> Ints:
    """The mode of RX1 for each uplink mode."""
    if region.rx1_bandwidth_hz is None:
        return mode_of(MODE_SF, MODE_BANDWIDTH_HZ)
    return mode_of(np.where(MODE_BANDWIDTH_HZ > 125_000, 7, MODE_SF), region.rx1_bandwidth_hz)


def rx1_frequencies_hz(network: Network) -> Ints:
    """The frequency of RX1 for each uplink channel."""
    region = network.region
    if region.rx1_bandwidth_hz is None:
        return network.channels_hz
    number = np.array(region.number_channels(network.channels_hz.tolist()))
    return region.rx2_frequency_hz + _WIDE_SPACING_HZ * (number % _WIDE_CHANNELS)


def rx1_max_loss_db(region: Region) -> Floats:
    """For each uplink mode, the largest path loss over which a device hears RX1."""
    return rx1_power_dbm(region) - DEVICE_SENSITIVITY_DBM[rx1_modes(region)]

"""US902-928, after the LoRaWAN Regional Parameters RP002-1.0.4 and the FCC's 400 ms dwell time."""

from collections.abc import Sequence

from ns3lora_alloc.radio.regions.region import DataRate, Region, SubBand

_NARROW_HZ = tuple(902_300_000 + 200_000 * n for n in range(64))
_WIDE_HZ = tuple(903_000_000 + 1_600_000 * n for n in range(8))


def _bandwidths_on(frequency_hz: int) -> tuple[int, ...]:
    if frequency_hz in _NARROW_HZ:
        return (125_000,)
    return (500_000,) if frequency_hz in _WIDE_HZ else ()


def _number_channels(channels_hz: Sequence[int]) -> list[int]:
    return [(_NARROW_HZ + _WIDE_HZ).index(hz) for hz in channels_hz]


US915 = Region(
    name="US915",
    data_rates=(
        DataRate(10, 125_000, 11),
        DataRate(9, 125_000, 53),
        DataRate(8, 125_000, 125),
        DataRate(7, 125_000, 242),
        DataRate(8, 500_000, 242),
    ),
    max_adr_data_rate=3,
    default_channels_hz=_NARROW_HZ[8:16],  # the second block, where most 8-channel gateways listen
    max_channels=72,
    channel_rule="902300000 + 200000 n Hz (n < 64) or 903000000 + 1600000 n Hz (n < 8)",
    bandwidths_on=_bandwidths_on,
    number_channels=_number_channels,
    tx_powers_dbm=tuple(30.0 - 2 * index for index in range(15)),
    sub_bands=(SubBand(902_000_000, 928_000_000, 1.0),),
    rx2_frequency_hz=923_300_000,
    rx2_bandwidth_hz=500_000,
    rx1_bandwidth_hz=500_000,
    dwell_time_s=0.4,
    min_channels=2,  # Semtech's LoRaMac-node rejects a mask with fewer, citing FCC 15.247
)

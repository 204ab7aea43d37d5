"""A plan as LinkADRReq commands (LoRaWAN 1.0.4, section 5.3)."""

import struct
from functools import cache

import pandas as pd

from ns3lora_alloc.files.plans.plan import Plan

_COMMAND_ID = 0x03
_TRANSMISSIONS = 1
_ONLY_WIDE_CHANNELS = 7  # US915's ChMaskCntl that turns 0 to 63 off; its mask is that of 64 to 71


def link_adr_table(plan: Plan) -> pd.DataFrame:
    @cache
    def command(dr: int, tx_power_index: int, channels_hz: tuple[int, ...]) -> tuple[str, str]:
        mask = sum(1 << plan.channel_numbers[hz] for hz in set(channels_hz))
        request = b"".join(
            struct.pack("<BBHB", _COMMAND_ID, dr << 4 | tx_power_index, bits, control << 4 | _TRANSMISSIONS)
            for control, bits in _mask_blocks(mask, plan.region.max_channels)
        )
        return f"0x{mask:04x}", request.hex()

    devices = plan.devices
    commands = map(command, devices["dr"], devices["tx_power_index"], devices["channels_hz"])
    masks, requests = zip(*commands, strict=True)
    return devices[["device_id", "dr", "tx_power_index"]].assign(
        ch_mask=masks, nb_trans=_TRANSMISSIONS, link_adr_req=requests
    )


def _mask_blocks(mask: int, n_channels: int) -> list[tuple[int, int]]:
    """ChMaskCntl and ChMask of each request. A device applies consecutive requests as one."""
    if n_channels <= 16:
        return [(0, mask)]
    banks = [(bank, mask >> 16 * bank & 0xFFFF) for bank in range(4)]
    return [(_ONLY_WIDE_CHANNELS, mask >> 64), *(block for block in banks if block[1])]

"""Helium Console's integration messages, after its JSON Schema page."""

import base64
import math
from typing import Any

from ns3lora_alloc.files.logs.uplink import (
    JOIN,
    OTHER_EVENT,
    Skip,
    Uplink,
    base64_size,
    first_time_s,
    named_rate,
)

_CONFIRMED_UP = 4  # the message type, in the first three bits of a frame


def read(message: dict[str, Any]) -> Uplink:
    kind = message.get("type", "uplink")
    if kind != "uplink":
        raise Skip(JOIN if kind == "join" else OTHER_EVENT)
    hotspots = message["hotspots"]
    sf, bandwidth_khz = named_rate(hotspots[0]["spreading"])
    frame = message.get("raw_packet")
    return Uplink(
        message["dev_eui"],
        first_time_s(message.get("reported_at"), hotspots[0].get("reported_at")),
        message["fcnt"],
        message.get("devaddr", ""),
        hotspots[0].get("frequency", 0),
        sf,
        bandwidth_khz,
        message.get("payload_size", base64_size(message.get("payload"))),
        bool(frame) and base64.b64decode(str(frame)[:4])[0] >> 5 == _CONFIRMED_UP,
        [
            (spot.get("id") or spot.get("name"), spot.get("rssi"), spot.get("snr", math.nan))
            for spot in hotspots
        ],
    )

"""A JSON log. Each record's format is told from its keys, so one file may mix servers."""

from collections.abc import Callable
from typing import Any

from ns3lora_alloc.errors import InputError
from ns3lora_alloc.files.logs import chirpstack, helium, things_stack
from ns3lora_alloc.files.logs.collector import Collector
from ns3lora_alloc.files.logs.json_records import JsonRecords
from ns3lora_alloc.files.logs.uplink import BAD_FIELD, UNKNOWN, Skip, Uplink
from ns3lora_alloc.files.text import Text

_FORMAT_BY_KEY: dict[str, tuple[str, Callable[[dict[str, Any]], Uplink]]] = {
    "deviceInfo": ("ChirpStack v4", chirpstack.read_v4),
    "end_device_ids": ("The Things Stack v3", things_stack.read),
    "hotspots": ("Helium", helium.read),
    "devEUI": ("ChirpStack v3", chirpstack.read_v3),
}
_MAX_ENVELOPES = 3


def read_json_log(text: Text, collector: Collector) -> None:
    for number, record in enumerate(JsonRecords(text), 1):
        if isinstance(record, Skip):
            collector.skip(str(record), f"{text.name}, record {number}")
            continue
        for event in _events(record, _MAX_ENVELOPES) or [record]:
            if reason := _collect(event, collector):
                collector.skip(reason, f"{text.name}, record {number}")


def _events(value: Any, depth: int) -> list[dict[str, Any]]:
    """The record itself, or the events that an API or a console has wrapped in `result`, `data` or such."""
    if isinstance(value, dict):
        if not _FORMAT_BY_KEY.keys().isdisjoint(value):
            return [value]
        value = list(value.values())
    if not isinstance(value, list) or depth == 0:
        return []
    return [event for inner in value for event in _events(inner, depth - 1)]


def _collect(event: dict[str, Any], collector: Collector) -> str | None:
    """None, or the reason for which the event is skipped."""
    for key, (name, read) in _FORMAT_BY_KEY.items():
        if key in event:
            try:
                collector.add(read(event), name)
            except Skip as reason:
                return str(reason)
            except InputError:
                raise
            except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
                return BAD_FIELD  # any field may be absent or of any type
            return None
    return UNKNOWN

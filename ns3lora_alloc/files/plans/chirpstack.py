"""A plan as a ChirpStack v4 ADR plugin."""

import json
from importlib.resources import files
from string import Template
from urllib.parse import quote

from ns3lora_alloc import __version__
from ns3lora_alloc.errors import InputError
from ns3lora_alloc.files.eui import canonical_id, is_eui
from ns3lora_alloc.files.plans.plan import Plan
from ns3lora_alloc.files.text import counted_cases
from ns3lora_alloc.radio.airtime import REQUIRED_SNR_DB
from ns3lora_alloc.radio.units import linear_to_db

_UNENCODED = "!*'()"  # as in JavaScript's encodeURIComponent


def plugin_source(plan: Plan) -> str:
    devices, rates = plan.devices, plan.region.data_rates
    keys = devices["device_id"].map(lambda name: canonical_id(name).lower())
    if keys.duplicated().any():
        same = devices["device_id"][keys == keys[keys.duplicated()].iloc[0]]
        raise InputError(f"{plan.name}: {same.iloc[0]!r} and {same.iloc[1]!r} are the same device")
    # Encoded, so that no id can leave the string.
    rows = (
        f"|{quote(key, safe=_UNENCODED)} {dr} {index}\\\n"
        for key, dr, index in zip(keys, devices["dr"], devices["tx_power_index"], strict=True)
    )
    noise_db = [round(float(linear_to_db(rate.bandwidth_hz / 125_000)), 1) for rate in rates]
    return Template(files(__package__).joinpath("chirpstack.js").read_text("utf-8")).substitute(
        version=__version__,
        region=json.dumps(plan.region.name),
        required_snr_db=json.dumps([float(REQUIRED_SNR_DB[rate.sf - 7]) for rate in rates]),
        noise_db=json.dumps(noise_db),
        plan="".join(rows),
    )


def plugin_warnings(plan: Plan) -> list[str]:
    devices = plan.devices
    cases = {
        "the plan restricts their channels, which an ADR plugin cannot set; unless they keep to those "
        "already, plan with --set devices.keep_channels=true or export linkadr": plan.relies_on_channels,
        "their ids are not DevEUIs, so ChirpStack will never ask for them": ~devices["device_id"].map(is_eui),
        f"their data rate is above DR{plan.region.max_adr_data_rate}, and the plugin keeps to the server's "
        "max_dr": devices["dr"] > plan.region.max_adr_data_rate,
    }
    return counted_cases(cases, len(devices))

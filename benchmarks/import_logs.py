"""Import a million ChirpStack v4 uplinks: under 60 s and 500 MB, in time that grows linearly.

Each import is a process of its own, so its time includes starting Python and its memory is its own peak.
"""

import os
import subprocess
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import orjson

DEVICES, GATEWAYS, PERIOD_S = 10_000, 40, 600
SMALL, LARGE = 250_000, 1_000_000
EVENT = (
    '{"deduplicationId":"3ac7e3c4-4401-4b8d-9386-a5c902f9202d","time":"%s","deviceInfo":{"tenantId":'
    '"52f14cd4-c6f1-4fbd-8f87-4025e1d49242","tenantName":"Utility","applicationId":'
    '"17c82e96-be03-4f38-aef3-f83d48582d97","applicationName":"Meters","deviceProfileName":"Meter",'
    '"deviceName":"meter","devEui":"%016x"},"devAddr":"%08x","adr":true,"dr":3,"fCnt":%d,"fPort":1,'
    '"data":"AQIDBAUGBwgJCgsMDQ4PEBESExQ=","rxInfo":[%s],"txInfo":{"frequency":%d,"modulation":{"lora":'
    '{"bandwidth":125000,"spreadingFactor":9,"codeRate":"CR_4_5"}}}}\n'
)
RECEPTION = (
    '{"gatewayId":"%016x","uplinkId":4217106255,"nsTime":"%s","rssi":%d,"snr":%.2f,"channel":2,'
    '"context":"E3OWOQ==","crcStatus":"CRC_OK"}'
)


def write_log(path: Path, n_uplinks: int) -> None:
    """Three gateways hear each uplink."""
    rng = np.random.default_rng(1)
    level_dbm = rng.uniform(-122, -90, (DEVICES, 3))
    with path.open("w") as log:
        for counter in range(n_uplinks // DEVICES):
            faded_dbm = (level_dbm + rng.normal(0, 3, level_dbm.shape)).tolist()
            channel = rng.integers(3, size=DEVICES).tolist()
            for device, levels_dbm in enumerate(faded_dbm):
                time = datetime.fromtimestamp(
                    1.7e9 + PERIOD_S * (counter + device / DEVICES), UTC
                ).isoformat()
                heard = ",".join(
                    RECEPTION % ((device + n) % GATEWAYS + 1, time, max(dbm, -117), min(dbm + 117, 10))
                    for n, dbm in enumerate(levels_dbm)
                )
                frequency_hz = 868_100_000 + 200_000 * channel[device]
                log.write(EVENT % (time, device + 1, device + 1, counter, heard, frequency_hz))


def measure(folder: Path, n_uplinks: int) -> tuple[float, float]:
    """CPU seconds and peak megabytes."""
    write_log(log := folder / "uplinks.ndjson", n_uplinks)
    command = [sys.executable, "-m", "ns3lora_alloc", "import", str(log), "--out", str(folder / "out")]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0
    assert orjson.loads((folder / "out/import.json").read_bytes())["uplinks"] == n_uplinks
    cpu_s = usage.ru_utime + usage.ru_stime
    peak_mb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    print(f"{n_uplinks:>9,} uplinks, {log.stat().st_size / 1e6:,.0f} MB: {cpu_s:.1f} s, {peak_mb:.0f} MB")
    return cpu_s, peak_mb


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        small_s, _ = measure(Path(folder), SMALL)
        large_s, peak_mb = measure(Path(folder), LARGE)
    for name, figure, target in (
        ("CPU seconds for a million uplinks", large_s, 60),
        ("peak MB", peak_mb, 500),
        ("time per uplink, large over small", large_s / LARGE / (small_s / SMALL), 1.2),
    ):
        print(f"{name}: {figure:.3g} (target: under {target}) {'met' if figure < target else 'missed'}")


if __name__ == "__main__":
    main()

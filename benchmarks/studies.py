"""Two workers against one, resuming a finished sweep, `--help`, and the report of a large fleet.

Each figure is the wall time of the whole command, report included. Run it on an idle machine.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import verdict

import ns3lora_alloc as lora

PARALLEL_RUNS = 36
RUN_S = 1.5


def command_s(*arguments: object) -> float:
    began_s = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "ns3lora_alloc", *map(str, arguments)], check=True, capture_output=True
    )
    return time.perf_counter() - began_s


def quick_help() -> bool:
    took_s = statistics.median(command_s("--help") for _ in range(7))
    return verdict("ns3lora --help", f"{took_s:.2f} s", "under 0.5 s", took_s < 0.5)


def two_workers(folder: Path) -> bool:
    trial = lora.run(lora.load_scenario("city", {"duration_s": 86_400}), "min-sf").summary
    duration_s = round(86_400 * RUN_S / trial["timing_s"]["simulate"])
    study = folder / "parallel.toml"
    study.write_text(f'scenario = "city"\nallocators = ["min-sf"]\nseeds = {PARALLEL_RUNS}\n')
    one_s, two_s = (
        command_s(
            "sweep", study, "--set", f"duration_s={duration_s}", "--workers", n, "--out", folder / str(n)
        )
        for n in (1, 2)
    )
    run_s = lora.load_study(folder / "1").runs.filter(like="timing_").sum(axis="columns").mean()
    what = f"two workers against one, {PARALLEL_RUNS} runs of {run_s:.1f} s"
    return verdict(what, f"{one_s:.1f} s / {two_s:.1f} s = {one_s / two_s:.2f}", "1.7", one_s / two_s >= 1.7)


def resume(folder: Path) -> bool:
    study = folder / "many.toml"
    study.write_text(
        'scenario = "city"\nallocators = ["min-sf", "explora-at"]\nseeds = 20\n'
        f'[grid]\nduration_s = [300]\n"gateways.count" = [1]\n"devices.count" = {list(range(20, 70, 2))}\n'
    )
    arguments = "sweep", study, "--out", folder / "many"
    command_s(*arguments)
    took_s = command_s(*arguments)
    runs = len(lora.load_study(folder / "many").runs)
    return verdict(f"resuming {runs:,} finished runs", f"{took_s:.1f} s", "under 5 s", took_s < 5)


def large_report(folder: Path) -> None:
    changes = {"devices.count": 100_000, "devices.period_s": 3600, "duration_s": 36_000}
    result, save_report = lora.run(lora.load_scenario("city", changes), "min-sf"), lora.save_report
    began_s = time.perf_counter()
    save_report(result, folder / "report.html")
    took_s, size_mb = time.perf_counter() - began_s, (folder / "report.html").stat().st_size / 1e6
    print(f"report of 100,000 devices: {took_s:.1f} s, {size_mb:.1f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        met = [quick_help(), two_workers(Path(scratch)), resume(Path(scratch))]
        large_report(Path(scratch))
    sys.exit(not all(met))

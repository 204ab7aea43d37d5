"""How long the joint allocators take on large networks: python benchmarks/joint_speed.py"""

import numpy as np
from common import AROUND_ZURICH, LARGE_CITY, has_zurich, in_own_process, verdict

import ns3lora_alloc as lora

OBJECTIVES = {
    "joint": {},
    "joint-fair": {},
    "joint-energy": {},
    "joint-throughput": {"devices.traffic": "saturated"},
}


def allocate(changes: dict[str, object], allocator: str) -> float:
    return float(np.mean(lora.allocate(lora.Scenario().updated(changes), allocator)["model_pdr"]))


if __name__ == "__main__":
    networks = [("10,000 devices, 25 gateways", LARGE_CITY, 30)]
    if has_zurich():
        networks.append(("100,000 devices, Zurich", AROUND_ZURICH | {"devices.count": 100_000}, 300))
    for name, network, target_s in networks:
        for allocator, changes in OBJECTIVES.items():
            pdr, took_s, peak_gb = in_own_process(allocate, network | changes, allocator)
            measured, met = f"{took_s:.1f} s, {peak_gb:.2f} GB", took_s < target_s and peak_gb < 4
            verdict(f"{allocator}, {name} (delivery {pdr:.3f})", measured, f"{target_s} s, 4 GB", met)

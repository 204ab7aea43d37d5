"""The per-device model's error and speed: python benchmarks/model.py"""

import itertools

import numpy as np
from common import FOUR_GATEWAYS, LARGE_CITY, ONE_GATEWAY, in_own_process, on_all_cores, verdict

import ns3lora_alloc as lora

UPLINKS_PER_DEVICE = 3000
PROPAGATION = {
    "plain": {},
    "shadowing": {"propagation.shadowing_db": 6},
    "Rayleigh": {"propagation.fading": "rayleigh"},
    "both": {"propagation.shadowing_db": 6, "propagation.fading": "rayleigh"},
}
# Periods that give deliveries from about 0.5 to 0.99 with 500 devices.
LAYOUTS = {"1 gateway": (ONE_GATEWAY, (9, 35, 900)), "4 gateways": (FOUR_GATEWAYS, (4, 15, 200))}


def errors(changes: dict[str, object], period_s: float, allocator: str) -> tuple[float, float, float]:
    """Delivery, the mean absolute error per device, and what sampling alone would make of that."""
    size = {"devices.count": 500, "devices.period_s": period_s, "duration_s": period_s * UPLINKS_PER_DEVICE}
    result = lora.run(lora.Scenario(seed=101).updated(changes | size), allocator)
    pdr = result.devices["pdr"]
    noise = np.mean(np.sqrt(2 / np.pi * pdr * (1 - pdr) / UPLINKS_PER_DEVICE))
    return result.summary["pdr"], result.summary["model_mae"], noise


def predict_large() -> float:
    scenario = lora.Scenario(duration_s=1).updated(LARGE_CITY | {"propagation.fading": "rayleigh"})
    return lora.run(scenario, "explora-at").summary["timing_s"]["model"]


if __name__ == "__main__":
    for (layout, (changes, periods_s)), (name, propagation) in itertools.product(
        LAYOUTS.items(), PROPAGATION.items()
    ):
        cases = itertools.product([changes | propagation], periods_s, ["explora-at", "joint"])
        pdr, error, noise = np.array(on_all_cores(errors, cases)).T
        measured = f"{error.max():.4f} (noise {noise[error.argmax()]:.4f})"
        what = f"{layout}, {name}, delivery {pdr.min():.2f} to {pdr.max():.2f}: worst error"
        verdict(what, measured, "0.02", error.max() <= 0.02)
    took_s = in_own_process(predict_large)[0]
    verdict("10,000 devices, 25 gateways, shadowing and fading", f"{took_s:.1f} s", "10 s", took_s < 10)

"""The closed loop: a day of explora-at over the air on both back ends, and the fallback under other loads.

python benchmarks/closed_loop.py
"""

import statistics
import time

from common import verdict

import ns3lora_alloc as lora
from ns3lora_alloc.errors import Ns3UnavailableError

# 1,000 devices within 3 km, starting at SF12, with an uplink every 10 minutes.
DAY = lora.Scenario().updated({"devices.count": 1000, "duration_s": 86_400})
WARM_UP = DAY.updated({"devices.count": 10, "duration_s": 3600})


def timed(label, scenario, allocator="explora-at", **how):
    """The whole run counts: drawing the network, the controller, the allocator, the model and the tables."""
    began_s = time.process_time()
    result = lora.run(scenario, allocator, **how)
    took_s, uplinks = time.process_time() - began_s, result.summary["transmissions"]
    print(
        f"{label}: {uplinks:,} uplinks in {took_s:.2f} s of CPU, {uplinks / took_s:,.0f} a second", flush=True
    )
    return result, uplinks / took_s


def over_the_air(backend, repeats):
    """Delivery over the day's last six hours, and the median speed."""
    lora.run(WARM_UP, "explora-at", backend=backend, apply="air")  # imports, and loads the bridge
    runs = [timed(backend, DAY, backend=backend, apply="air") for _ in range(repeats)]
    air = runs[0][0]
    print(", ".join(f"{name} {version}" for name, version in air.summary["versions"].items()))
    direct = lora.run(DAY.updated({"warmup_s": 64_800}), "explora-at", backend=backend)
    share = (air.devices["sf"] == direct.devices["sf"]).mean()
    verdict("devices on the SF that direct gives them", f"{share:.1%}", "98% or more", share >= 0.98)
    each = air.summary["link_adr_requests"] / air.summary["devices"]
    verdict("LinkADRReq a device", f"{each:.2f}", "under 3", each < 3)
    air_pdr, direct_pdr = air.summary["pdr_last_quarter"], direct.summary["pdr"]
    verdict(
        "delivery", f"{air_pdr:.4f}", f"within 0.02 of {direct_pdr:.4f}", abs(air_pdr - direct_pdr) <= 0.02
    )
    return air_pdr, statistics.median(speed for _, speed in runs)


def main():
    pdr, speed = over_the_air("fallback", repeats=5)
    verdict("uplinks a second", f"{speed:,.0f}", "100,000 or more", speed >= 100_000)
    try:
        ns3_pdr, ns3_speed = over_the_air("ns3", repeats=1)
    except Ns3UnavailableError as error:
        print(f"not compared with ns-3: {error}")
    else:
        apart = abs(pdr - ns3_pdr)
        verdict("delivery apart from the fallback's", f"{apart:.4f}", "0.02 or less", apart <= 0.02)
        verdict(
            "the fallback's speed over ns-3's",
            f"{speed / ns3_speed:.1f}",
            "4 or more",
            speed >= 4 * ns3_speed,
        )

    print("other loads on the fallback, without targets")
    for policy in ("adr-ns3", "adr-chirpstack"):
        timed(policy, DAY, policy)
    timed("confirmed uplinks", DAY.updated({"devices.confirmed": True, "duration_s": 7200}), "min-sf")
    timed("no downlinks", DAY)


if __name__ == "__main__":
    main()

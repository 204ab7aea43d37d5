"""Does a rule of my own beat the lowest SF that reaches a gateway, and by how much?"""

import numpy as np

import ns3lora_alloc as lora


def two_sfs(network: lora.Network, rng: np.random.Generator) -> lora.Allocation:
    """Move a random third of the devices to SF8, where they no longer collide with the rest."""
    floor = np.where(rng.random(network.n_devices) < 1 / 3, 8, 7)
    return lora.Allocation(sf=np.maximum(network.min_sf(), floor))


scenario = lora.load_scenario("city", {"duration_s": 1200})
study = lora.compare(scenario, ["min-sf", two_sfs], seeds=3)

ranking = study.ranking().set_index("allocator")
for name, row in ranking.iterrows():
    print(f"{name}: delivers {row.pdr:.1%} ± {row.pdr_ci95:.1%}")
gain = 100 * ranking.loc["two_sfs", ["difference", "difference_ci95"]]
print(f"paired gain: {gain.difference:+.1f} ± {gain.difference_ci95:.1f} points")

lora.save_figure(lora.plot_distribution(study), "out/delivery.pdf")
print("figure: out/delivery.pdf")

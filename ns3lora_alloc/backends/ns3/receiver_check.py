"""Whether the installed module's gateway decides as the fallback's does."""

import numpy as np
import pandas as pd

from ns3lora_alloc.backends.fallback.receiver import replay
from ns3lora_alloc.backends.job import Job
from ns3lora_alloc.backends.ns3.simulate import simulate
from ns3lora_alloc.network.allocation import Allocation, resolve
from ns3lora_alloc.network.network import Network

_DEVICES = 600


def compare_receivers() -> pd.DataFrame:
    """A busy trace from ns-3, with every SF and cause of loss, and the fallback's outcomes beside it."""
    rng = np.random.default_rng(1)
    network = Network.from_path_loss(rng.uniform(115, 160, (_DEVICES, 2)), period_s=30.0)
    settings = resolve(network, Allocation(sf=7 + np.arange(_DEVICES) % 6))
    trace = simulate(Job(network, lambda: settings, duration_s=400.0, trace=True)).receptions()
    return trace.assign(fallback_outcome=replay(trace, network.receiver))

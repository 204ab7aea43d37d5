"""The ns-3 back end's entry point: our scenario, built from the lorawan module's own parts."""

import threading
from collections.abc import Iterator

import numpy as np

from ns3lora_alloc.backends.job import Job
from ns3lora_alloc.backends.ns3.bridge import Session, as_doubles, load_bridge
from ns3lora_alloc.backends.ns3.installation import ns3_versions
from ns3lora_alloc.backends.ns3.plan import make_plan, refuse_unmodelled
from ns3lora_alloc.backends.ns3.records import Records
from ns3lora_alloc.backends.ns3.server import Server
from ns3lora_alloc.errors import InputError
from ns3lora_alloc.network.pacing import saturated_gap_s
from ns3lora_alloc.network.seeds import stream
from ns3lora_alloc.network.traffic import Arrivals, arrivals
from ns3lora_alloc.results.tally import Tally

_simulator = threading.RLock()  # ns-3 has one for each process


def simulate(job: Job) -> Tally:
    refuse_unmodelled(job)
    with _simulator:
        bridge = load_bridge()
        if bridge.has_nodes() or Session.is_attached():
            raise InputError(
                "ns-3 already holds a simulation in this process; call Simulator.Destroy() first"
            )
        plan, _arrays_in_use = make_plan(bridge, job)
        run = _Run(job)
        try:
            run.session.native.build(plan)
            return run.to_end()
        except Exception:
            if run.session.failure is None:
                raise
        finally:
            run.session.native.destroy()
            run.session.close()
        raise run.session.failure


class _Run:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._tally: Tally | None = None
        self._server: Server | None = None
        self.session = Session(self, over_air=job.controller is not None, trace=job.trace)

    def to_end(self) -> Tally:
        native = self.session.native
        native.run_until(0.0)
        tally = self._tally
        assert tally is not None
        for packets in self._traffic(tally):
            if tally.network.traffic != "saturated":
                tally.add_generated(packets.device, packets.time_s)
            if len(packets.device):
                native.feed(as_doubles(packets.time_s), as_doubles(packets.device), len(packets.device))
            native.run_until(packets.end_s)
        native.run_to_end()
        native.log_latest()
        self.drain()
        tally.settings = self.session.settings(tally.network.n_devices)
        if self._server:
            self._server.report_to(tally)
        tally.versions = ns3_versions()
        self._job.progress(1.0)
        return tally

    def allocate(self) -> None:
        job = self._job
        self._tally = Tally(job.network, job.decide(), job.duration_s, job.warmup_s)
        everyone, settings = job.network.with_foreign(self._tally.settings)
        self.session.name_channels(job.network.channels_hz)
        self.session.apply(everyone.device_ids, settings)
        if job.controller:
            self._server = Server(self.session, job.controller)
            self.session.native.set_alarm(self._tally.bin_ends_s[0])

    def hear(self) -> None:
        assert self._server
        self._server.hear()

    def wake(self) -> None:
        assert self._server and self._tally
        self._server.sample()
        ends_s = self._tally.bin_ends_s
        self.session.native.set_alarm(ends_s[ends_s > self.session.native.now_s()].min(initial=np.inf))

    def drain(self) -> None:
        if self._tally is None:
            return  # the nodes are still being built
        records = Records.take(self.session)
        records.add_to(self._tally)
        if self._job.network.traffic == "saturated":
            self._tally.add_generated(records.packets.device, records.packets.generated_s)
        self._job.progress(min(self.session.native.now_s() / self._job.duration_s, 1.0))

    def _traffic(self, tally: Tally) -> Iterator[Arrivals]:
        """The same packets as on the fallback. Saturated devices are told only when to begin."""
        everyone, settings = tally.network.with_foreign(tally.settings)
        if everyone.traffic != "saturated":
            yield from arrivals(everyone, tally.duration_s)
            return
        phase = 1 - stream(everyone.seed, "traffic").random(everyone.n_devices)
        first_s = saturated_gap_s(everyone, settings) * phase
        device = np.argsort(first_s)[: np.count_nonzero(first_s < tally.duration_s)]
        yield Arrivals(0.0, tally.duration_s, first_s[device], device)

"""When and on which channel devices with fixed settings send, by the rule in `network.pacing`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ns3lora_alloc.arrays import Floats, Ints, stable_order
from ns3lora_alloc.network import pacing
from ns3lora_alloc.network.network import Network
from ns3lora_alloc.network.seeds import stream
from ns3lora_alloc.network.settings import Settings
from ns3lora_alloc.network.traffic import Arrivals, arrivals, window_edges_s


class Uplinks(NamedTuple):
    """In order of start."""

    device: Ints
    generated_s: Floats
    start_s: Floats
    channel: Ints


class Senders:
    """Every device's radio, with the state that carries over from one window of time to the next."""

    def __init__(self, network: Network, settings: Settings) -> None:
        self._network, self._settings = network, settings
        self._rng = stream(network.seed, "channels")
        self.airtime_s = network.airtime_s(settings.sf, settings.bandwidth_hz)
        self._hold_s = pacing.hold_s(network, self.airtime_s, settings.duty_cycle_cap)
        band_of_channel, self._duty = pacing.sub_bands(network)
        masks, self._channel_set = settings.channel_sets()
        in_band = masks[:, None, :] & (band_of_channel == np.arange(len(self._duty))[:, None])
        self._choices = in_band.sum(axis=2)  # (channel set, band)
        self._channel = np.argsort(~in_band, axis=2, kind="stable")  # (channel set, band, choice)
        usable = (self._choices[self._channel_set] > 0) & (settings.duty_cycle_cap > 0)[:, None]
        self._idle_s = np.where(usable, 0.0, np.inf)
        self._free_s = self._idle_s.copy()  # (device, band): when it may next send there
        self._longest_bar_s = np.maximum(self._hold_s, self.airtime_s / self._duty.min())
        self._waiting_device, self._waiting_s = np.zeros(0, np.int64), np.zeros(0)

    def windows(self, duration_s: float) -> Iterator[tuple[Arrivals, Uplinks]]:
        """For each window, the packets generated in it and the uplinks that start in it."""
        if self._network.traffic == "saturated":
            yield from self._saturated(duration_s)
        else:
            for generated in arrivals(self._network, duration_s):
                yield generated, self._queued(generated)

    def _saturated(self, duration_s: float) -> Iterator[tuple[Arrivals, Uplinks]]:
        gap_s = pacing.shortest_mean_gap_s(self._network, self._settings)
        mean_gap_s = pacing.saturated_gap_s(self._network, self._settings)
        next_s = mean_gap_s * (1 - stream(self._network.seed, "traffic").random(len(gap_s)))
        for start_s, end_s in window_edges_s(duration_s, float(np.sum(1 / gap_s)), len(gap_s)):
            rounds = [(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64))]
            due = np.flatnonzero(next_s < end_s)
            while len(due):
                band, self._free_s[due] = self._send(due, next_s[due], self._free_s[due])
                rounds.append((due, next_s[due], band))
                jitter_s = pacing.SATURATED_JITTER * gap_s[due] * self._rng.random(len(due))
                next_s[due] = self._free_s[due].min(axis=1) + jitter_s
                due = due[next_s[due] < end_s]
            device, time_s, band = (np.concatenate(column) for column in zip(*rounds, strict=True))
            order = np.argsort(time_s)
            uplinks = self._on_channels(device[order], time_s[order], time_s[order], band[order])
            yield Arrivals(start_s, end_s, uplinks.start_s, uplinks.device), uplinks

    def _queued(self, generated: Arrivals) -> Uplinks:
        device = np.append(self._waiting_device, generated.device)
        by_device = stable_order(device)
        device, time_s = device[by_device], np.append(self._waiting_s, generated.time_s)[by_device]
        is_last = np.append(device[1:] != device[:-1], True)[: len(device)]
        next_s = np.where(is_last, np.inf, np.roll(time_s, -1))
        # After a long enough pause a device is idle whatever came before, so its packets fall into
        # independent bursts. Each round of the loop takes one packet of every burst.
        ends_burst = is_last | (next_s >= time_s + 2 * self._longest_bar_s[device])
        packet = np.flatnonzero(np.roll(ends_burst, 1))
        free_s = self._idle_s.take(device[packet], axis=0)
        carried_over = np.flatnonzero(is_last[packet - 1])
        free_s[carried_over] = self._free_s[device[packet[carried_over]]]
        start_s, band = np.empty(len(device)), np.zeros(len(device), np.int64)
        while len(packet):
            owner = device[packet]
            start_s[packet] = ready_s = np.maximum(time_s[packet], free_s.min(axis=1))
            goes = (ready_s <= next_s[packet]) & (ready_s < generated.end_s)
            band[packet], after_s = self._send(owner, ready_s, free_s)
            np.copyto(free_s, after_s, where=goes[:, None])
            last = np.flatnonzero(is_last[packet])
            self._free_s[owner[last]] = free_s[last]
            going_on = np.flatnonzero(~ends_burst[packet])
            packet, free_s = packet[going_on] + 1, free_s[going_on]
        too_late = start_s >= generated.end_s
        self._waiting_device, self._waiting_s = device[too_late & is_last], time_s[too_late & is_last]
        by_arrival = np.empty_like(by_device)
        by_arrival[by_device] = np.arange(len(device))
        sent = by_arrival[((start_s <= next_s) & ~too_late)[by_arrival]]
        sent = sent[np.argsort(start_s[sent], kind="stable")]  # quick, since few packets wait
        return self._on_channels(device[sent], time_s[sent], start_s[sent], band[sent])

    def _send(self, device: Ints, start_s: Floats, free_s: Floats) -> tuple[Ints, Floats]:
        """The band that each device picks, and when each of its bands is free afterwards."""
        if len(self._duty) == 1:
            return np.zeros(len(device), np.int64), (start_s + self._longest_bar_s[device])[:, None]
        open_channels = np.cumsum(
            self._choices[self._channel_set[device]] * (free_s <= start_s[:, None]), axis=1
        )
        band = np.argmax(open_channels > self._rng.random((len(device), 1)) * open_channels[:, -1:], axis=1)
        after_s = free_s.copy()
        after_s[np.arange(len(device)), band] = start_s + self.airtime_s[device] / self._duty[band]
        return band, np.maximum(after_s, (start_s + self._hold_s[device])[:, None])

    def _on_channels(self, device: Ints, generated_s: Floats, start_s: Floats, band: Ints) -> Uplinks:
        cell = self._channel_set[device] * len(self._duty) + band
        choice = (self._rng.random(len(device)) * self._choices.ravel()[cell]).astype(np.int64)
        channel = self._channel.ravel()[cell * self._network.n_channels + choice]
        return Uplinks(device, generated_s, start_s, channel)

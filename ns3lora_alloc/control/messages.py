"""What passes between a back end and the controller: heard uplinks in, LinkADRReq out."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ns3lora_alloc.arrays import Bools, Floats, Ints
from ns3lora_alloc.control.columns import Columns

FRAME_COUNTER_SIZE = 65_536


class Answer(IntEnum):
    """The LinkADRAns that an uplink carries."""

    NONE = 0
    ACCEPTED = 1
    REFUSED = 2


@dataclass(frozen=True, eq=False)
class Uplinks(Columns):
    """Transmissions that at least one gateway decoded, in order of time. Repeats of a frame are included."""

    time_s: Floats  # when it ended
    device: Ints
    frame_counter: Ints  # it may wrap at 65,536
    sf: Ints
    bandwidth_hz: Ints
    payload_bytes: Ints  # the application's
    adr: Bools  # without this bit a device is never commanded
    adr_ack_req: Bools
    answer: Ints  # an Answer
    rx_dbm: Floats  # (n_uplinks, n_gateways); -inf where that gateway did not decode it


@dataclass(frozen=True, eq=False)
class Commands(Columns):
    """LinkADRReq to send in reply to some uplinks of a batch, in the order of those uplinks."""

    uplink: Ints  # its row in the batch
    device: Ints
    sf: Ints
    bandwidth_hz: Ints
    tx_power_dbm: Floats
    channel_mask: Bools  # (n_commands, n_channels), over the network's channels_hz
    nb_trans: Ints  # of unconfirmed uplinks
    rx2_only: Bools  # the device is not expected to hear RX1

    @classmethod
    def none(cls, n_channels: int) -> "Commands":
        ints, mask = np.zeros(0, np.int64), np.zeros((0, n_channels), bool)
        return cls(ints, ints, ints, ints, np.zeros(0), mask, ints, np.zeros(0, bool))

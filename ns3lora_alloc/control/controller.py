"""The network server's logic, as both back ends drive it."""

from ns3lora_alloc.arrays import Bools, Ints
from ns3lora_alloc.control.messages import Commands, Uplinks
from ns3lora_alloc.network.settings import Settings


class Controller:
    """Call `hear` before the receive windows of an uplink open, and `sent` for what then went out."""

    # Until `next_review_s`, uplinks of devices that are not `attended` draw no command, so a back end may
    # hold them back and hand them over later, in order, in one batch.
    attended: Bools
    next_review_s: float

    def hear(self, uplinks: Uplinks) -> Commands:
        """Learn from a batch of any size, and return what to send in reply."""
        raise NotImplementedError

    def sent(self, device: Ints) -> None:
        """The commands last returned for these devices were transmitted."""
        raise NotImplementedError

    def at_target(self, settings: Settings) -> Bools:
        """For reports only: which of these settings are what the controller wants. It learns nothing."""
        raise NotImplementedError

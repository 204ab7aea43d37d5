"""Yu et al.'s search (34) for the share of each SF ring that sends at 125, 250 and 500 kHz.

A ring is cut into `SLICES` equal slices, nearest first. The analytic cell and the allocator both use this.
"""

import numpy as np

from ns3lora_alloc.arrays import Bools, Floats, Ints

SLICES = 20  # the paper gives no grid; this one has steps of 0.05
_WIDTHS = np.arange(3)
# Every way to widen outwards, as each slice's bandwidth index. Narrower ones come first, and win ties.
_SPLITS = np.array(
    [
        np.repeat(_WIDTHS, [SLICES - wide, wide - widest, widest])
        for wide in range(SLICES + 1)
        for widest in range(wide + 1)
    ]
)


def best_widths(alone: Floats, hazard: Floats, slice_of: Ints, allowed: Bools) -> Ints:
    """Each slice's bandwidth index for the highest mean success. A place is where wanted signals come from.

    alone: (place, width), its share of all devices times their success without the slices' interference.
    hazard: (place, width, slice, the slice's width), -ln of the chance of surviving that slice.
    slice_of: (place,). allowed: (slice, width); in place of a forbidden width a slice takes the next narrower
    allowed one, or else its narrowest, or else 125 kHz.

    Notes: all 231^6 combinations are too many, so each ring in turn is searched exhaustively until none
    gains. The paper's text speaks of the worst outage, but (34) is the mean.
    """
    slices, places = np.arange(len(allowed)), np.arange(len(slice_of))
    taken = np.maximum.accumulate(np.where(allowed, _WIDTHS, allowed.argmax(axis=1)[:, None]), axis=1)
    widths, gained = taken[:, 0].copy(), True
    while gained:
        gained = False
        for ring in slices.reshape(-1, SLICES):
            options = np.tile(widths, (1 + len(_SPLITS), 1))  # the first is to stay
            options[1:, ring] = taken[ring, _SPLITS]
            others = np.setdiff1d(slices, ring)
            picks = (options[:, ring, None] == _WIDTHS).reshape(len(options), -1)
            total = hazard[:, :, ring].reshape(*alone.shape, -1) @ picks.T
            total += hazard[:, :, others, widths[others]].sum(axis=2, keepdims=True)
            own = places, options[:, slice_of]
            success = np.sum(alone[own] * np.exp(-total[(*own, np.arange(len(options))[:, None])]), axis=1)
            best = np.argmax(success >= success.max() - 1e-12)
            widths, gained = options[best], gained or bool(best)
    return widths

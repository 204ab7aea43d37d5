"""The gateway of the ns-3 lorawan module, whose thresholds follow Goursaud and Gorce."""

from ns3lora_alloc.radio.receiver import Receiver, sensitivity_by_mode, thresholds_by_mode

RECEIVER = Receiver(
    name="ns3",
    description="the ns-3 lorawan module's gateway: 8 demodulators, 9 header bytes (no MIC)",
    header_bytes=9,
    sensitivity_dbm=sensitivity_by_mode([-130.0, -132.5, -135.0, -137.5, -140.0, -142.5]),
    threshold_db=thresholds_by_mode(
        [
            [6, -16, -18, -19, -19, -20],
            [-24, 6, -20, -22, -22, -22],
            [-27, -27, 6, -23, -25, -25],
            [-30, -30, -30, 6, -26, -28],
            [-33, -33, -33, -33, 6, -29],
            [-36, -36, -36, -36, -36, 6],
        ]
    ),
)

"""The experiments of Yu et al."""

from ns3lora_alloc.papers.yu import cell, packets, sweeps, tables

TITLE = "Yu et al., Adaptive Multi-Channels Allocation in LoRa Networks"
EXPERIMENTS = {
    tables.rejection: 3,
    cell.fig2_zones: 1,
    cell.outage_values: 1,
    sweeps.fig3_fig5_gateways: 14,
    cell.fig4_coverage: 1,
    cell.fig6_rates: 1,
    sweeps.fig7_fig8_power: 6,
    packets.model_and_packets: 20,
}

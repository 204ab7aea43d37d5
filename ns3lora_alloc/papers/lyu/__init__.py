"""The experiments of Lyu, Yu and Fu."""

from ns3lora_alloc.papers.lyu import cells, formula, packets

TITLE = "Lyu et al., Achieving Max-Min Throughput in LoRa Networks"
EXPERIMENTS = {
    formula.table1: 0.1,
    formula.fig2_duty_cycle: 3,
    cells.fig3_small_cell: 3,
    cells.fig3_half_density: 3,
    cells.preset_duty_cycle: 2,
    cells.fig4_large_cell: 6,
    packets.model_and_packets: 10,
    packets.allocators: 10,
}

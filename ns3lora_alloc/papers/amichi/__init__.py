"""The experiments of Amichi, Kaneko, El Rachkidy and Guitton."""

from ns3lora_alloc.papers.amichi import comparison, examples, packets, tables

TITLE = "Amichi et al., Spreading Factor Allocation Strategy for LoRa Networks under Imperfect Orthogonality"
EXPERIMENTS = {
    tables.table1: 0.1,
    tables.table2: 2,
    examples.worked_examples: 0.1,
    comparison.figs2_to_4: 25,
    packets.model_and_packets: 10,
}

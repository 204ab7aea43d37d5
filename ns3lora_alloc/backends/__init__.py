"""Back ends move packets and nothing else."""

"""From Hydra overrides to a job: its config, its run folder, sweeps and their ranking."""

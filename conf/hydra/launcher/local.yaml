# Starts every job of a sweep at once, each in its own process. Needs the `cluster` extra.
# It submits, signals and requeues as the SLURM launcher does, so it serves as a rehearsal.
defaults:
  - submitit_local

timeout_min: 1440
name: torchinv

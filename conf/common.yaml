# Shared by every verb. Keys and their defaults live in the verbs' dataclasses, not in conf/.
defaults:
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none

hydra:
  # torchinv makes each job's folder, log and config.yaml itself.
  output_subdir: null
  job:
    chdir: false
  sweep:
    subdir: .

defaults:
  - experiment_schema
  - common
  - _self_

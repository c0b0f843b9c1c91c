defaults:
  - simulate_schema
  - common
  - _self_

defaults:
  - plot_schema
  - common
  - instrument: auto
  - _self_

defaults:
  - invert_schema
  - common
  - instrument: auto
  - init: auto
  - _self_

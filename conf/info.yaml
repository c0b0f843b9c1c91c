defaults:
  - info_schema
  - common
  - instrument: auto
  - _self_

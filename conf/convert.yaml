defaults:
  - convert_schema
  - common
  - instrument: auto
  - _self_

defaults:
  - quicklook_schema
  - common
  - instrument: auto
  - _self_

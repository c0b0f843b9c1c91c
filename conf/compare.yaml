defaults:
  - compare_schema
  - common
  - _self_

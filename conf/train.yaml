defaults:
  - train_schema
  - common
  - instrument: auto
  - _self_

# Your own module or function; add init._target_=MODULE.NAME, and init.arguments.KEY=VALUE.
source: custom

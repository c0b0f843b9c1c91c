# A network from `torchinv train`; add init.weights=FILE.
source: neural

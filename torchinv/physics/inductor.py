"""The compiling process: reads a `Variant` from its parent and writes a library."""

import pickle
import sys

import torch
from torch.export import Dim

from torchinv.physics.sampling import LANES
from torchinv.physics.variant import PIXELS, SAMPLES, Variant, graph_of

OPTIONS = {
    "cpp.dynamic_threads": True,
    "cpp.enable_floating_point_contract_flag": "fast",
    # All columns of the Jacobian share the transfer solution, so they belong in one loop.
    "cpp.max_horizontal_fusion_size": 256,
    "max_fusion_size": 512,
    "aot_inductor.compile_wrapper_opt_level": "O0",
}


def compile_variant(variant: Variant, path: str) -> None:
    """Export with free numbers of pixels and samples, and package."""
    free = {
        PIXELS: Dim("pixels", min=1, max=2**24),
        SAMPLES: LANES * Dim("vectors", min=1, max=2**12),
    }
    dynamic = tuple([free.get(size, Dim.STATIC) for size in shape] for shape in variant.shapes)
    program = torch.export.export(graph_of(variant), variant.example(), dynamic_shapes=dynamic)
    torch._inductor.aoti_compile_and_package(program, package_path=path, inductor_configs=OPTIONS)


if __name__ == "__main__":
    compile_variant(pickle.load(sys.stdin.buffer), sys.argv[1])

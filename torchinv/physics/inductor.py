"""The compiling process: reads a `Request` from its parent and writes a library."""

import pickle
import sys
from collections.abc import Callable, Sequence
import os,time
import torch
from torch import Tensor
from torch._functorch.compile_utils import fx_graph_cse
from torch.fx import GraphModule, Node
from torch.fx.experimental.proxy_tensor import make_fx

from torchinv.physics import tracing
from torchinv.physics.compiler import Request

aten = torch.ops.aten

OPTIONS = {
    "cpp.dynamic_threads": True,
    "cpp.enable_floating_point_contract_flag": "fast",
    "cpp.max_horizontal_fusion_size": 256,
    "max_fusion_size": 512,
    "aot_inductor.compile_wrapper_opt_level": "O0",
}
#: A prime that no other size equals, so that it can be told apart in the traced graph.
_PIXELS = 251
_COPIES = (aten.alias.default, aten.detach.default, aten.clone.default)
_CONVERSIONS = (aten.expand.default, aten._to_copy.default)


def compile_request(request: Request, path: str) -> None:
    """Trace, export with a free number of pixels, and package."""
    shapes = [(request.count, _PIXELS), *((_PIXELS, *shape) for shape in request.input_shapes)]
    split = len(request.input_shapes)
    example = tuple(
        torch.ones(shape, dtype=request.dtype, device=request.device)
        for shape in (*shapes, *request.constant_shapes)
    )
    evaluate = tracing.unrolled_linearization if request.jacobian else tracing.values

    def flat(x: Tensor, *rest: Tensor) -> Tensor:
        return evaluate(request.function, x, rest[:split], rest[split:])
    t=time.time()
    graph = trace(flat, example)
    print('trace',time.time()-t, len(graph.graph.nodes))
    pixels = torch.export.Dim("pixels", min=1, max=2**24)
    dynamic = torch.export.ShapesCollection()
    for k, tensor in enumerate(example[: 1 + split]):
        dynamic[tensor] = {0 if k else 1: pixels}
    program = torch.export.export(graph, example, dynamic_shapes=dynamic)
    print('export',time.time()-t)
    torch._inductor.aoti_compile_and_package(program, package_path=path, inductor_configs=OPTIONS)
    print('aoti',time.time()-t)


def trace(function: Callable[..., Tensor], arguments: Sequence[Tensor]) -> GraphModule:
    """`function` as a flat graph with nothing computed twice, for any size of its (p, n) input.

    Tracing with symbolic sizes would give the same graph, many times more slowly.
    """
    module = make_fx(function)(*arguments)
    graph = module.graph
    inputs = graph.find_nodes(op="placeholder")
    with graph.inserting_after(inputs[-1]):
        pixels = graph.call_function(aten.sym_size.int, (inputs[0], 1))
    for node in list(graph.nodes):
        if _changes_nothing(node):
            node.replace_all_uses_with(node.args[0])
        else:
            free = lambda a: pixels if type(a) is int and a == _PIXELS else a  # noqa: E731
            node.args = torch.fx.node.map_aggregate(node.args, free)
    graph.eliminate_dead_code()
    module.graph = fx_graph_cse(graph)
    return module


def _changes_nothing(node: Node) -> bool:
    """Autograd copies and expands a tangent each time that it adds a zero one to it."""
    if node.target not in _CONVERSIONS:
        return node.target in _COPIES
    before, after = node.all_input_nodes[0].meta["val"], node.meta["val"]
    return (before.shape, before.dtype, before.device) == (after.shape, after.dtype, after.device)


if __name__ == "__main__":
    compile_request(pickle.load(sys.stdin.buffer), sys.argv[1])

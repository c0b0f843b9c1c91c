"""Records a computation as a flat graph in which nothing is computed twice.

`make_fx` gives the same graph, but takes ten times as long and fixes the sizes of its inputs.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Node
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

aten = torch.ops.aten
#: Autograd copies and expands a tangent each time that it adds a zero one to it.
_COPIES = (aten.alias, aten.detach, aten.clone, aten._to_copy, aten.expand)


def record(function: Callable[..., Tensor], arguments: Sequence[Tensor]) -> GraphModule:
    """The ATen operations of `function`, autograd's included, for inputs of any size.

    `function` must not work in place, branch on values or name sizes. No two free axes of the
    example `arguments` may have the same length.
    """
    recorder = _Recorder()
    for k, argument in enumerate(arguments):
        recorder.bind(argument, recorder.graph.placeholder(f"argument{k}"))
    with recorder:
        result = function(*arguments)
    recorder.graph.output(recorder.node(result))
    recorder.graph.eliminate_dead_code()
    return GraphModule(torch.nn.Module(), recorder.graph)


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        # The tensors are kept so that their ids stay theirs.
        self.nodes: dict[int, tuple[Tensor, Node]] = {}
        self.calls: dict[str, Node] = {}
        self.shapes: dict[torch.Size, Node] = {}

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = op(*args, **kwargs)
        first = result[0] if isinstance(result, list | tuple) else result
        if not isinstance(first, Tensor) or first.is_meta or first._is_zerotensor():
            return result
        if op._schema.is_mutable:
            raise NotImplementedError(f"cannot record {op}, which works in place")
        if op.overloadpacket in _COPIES and _layout(args[0]) == _layout(first):
            self.bind(first, self.node(args[0]))
        elif op is aten.expand.default:
            self.bind(
                first, self._call(aten.expand_as.default, (args[0], self.shapes[first.shape]))
            )
        elif first is result:
            self.bind(first, self._call(op, args, kwargs))
        else:
            for k, part in enumerate(result):
                self.bind(part, self._call(operator.getitem, (self._call(op, args, kwargs), k)))
        return result

    def bind(self, tensor: Tensor, node: Node) -> None:
        self.nodes[id(tensor)] = tensor, node
        self.shapes.setdefault(tensor.shape, node)

    def node(self, tensor: Tensor) -> Any:
        if id(tensor) not in self.nodes and tensor.ndim == 0:
            return tensor.item()  # a Python number that autograd has wrapped
        return self.nodes[id(tensor)][1]

    def _call(self, op: Any, args: tuple[Any, ...], kwargs: Any = None) -> Node:
        args, kwargs = tree_map_only(Tensor, self.node, (args, kwargs or {}))
        key = repr((op, args, kwargs))
        if key not in self.calls:
            self.calls[key] = self.graph.call_function(op, args, kwargs)
        return self.calls[key]


def _layout(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.shape, tensor.dtype, tensor.device

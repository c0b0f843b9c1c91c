"""The sharing of parameters between spectral lines, which the setting `model.ties` controls."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchinv.data import InputError, Window, check_choice
from torchinv.data.lines import Line
from torchinv.models.parameters import FIELD_NAMES, Parameter
from torchinv.models.radiation.zeeman import LIGHT_SPEED, strongest_line
from torchinv.models.values import Values

#: The distance in km/s from a line's centre within which it needs a sample to have maps of its own.
#: Otherwise only a wing is observed, which cannot determine them.
_CORE_HALF_WIDTH = 8.0


@dataclass(frozen=True)
class TiedLines:
    """A family of lines: those that share the maps of all parameters.

    Attributes:
        names: the name of the family's map for each of the model's parameters.
        references: for each parameter, the strongest of all lines that share its map.
    """

    lines: tuple[Line, ...]
    names: dict[str, str]
    references: dict[str, Line]

    def view(self, values: Values) -> Values:
        """Return `values` such that each parameter's name gives this family's map of it."""
        return replace(values, names=self.names, references=self.references)


def tie_lines(
    declared: Callable[[Line], Sequence[Parameter]],
    windows: Sequence[tuple[Window, Sequence[Line]]],
    rules: Mapping[str, Any],
) -> tuple[list[Parameter], list[TiedLines]]:
    """Return all parameters of an inversion, one for each map, and the families of its lines.

    The first family holds the strongest line of the first window, and its maps keep the model's
    names. Any other map is NAME_LINE, after the strongest line that shares it.

    Args:
        declared: the model's method `parameters`.
        windows: each window with its lines.
        rules: the setting `model.ties`.
    """
    lines = list(dict.fromkeys(line for _, its_lines in windows for line in its_lines))
    sampled = [
        line for line in lines if any(samples_core(*pair, line) for pair in windows)
    ] or lines
    first = strongest_line([line for line in windows[0][1] if line in sampled] or windows[0][1])
    multiplets = _multiplets(windows, sampled)
    model_parameters = declared(first)
    _check_names(model_parameters, rules)
    sharing: dict[Line, dict[str, Line]] = {line: {} for line in lines}
    for parameter in model_parameters:
        for group in _groups(parameter, rules, multiplets):
            for line in group:
                sharing[line][parameter.name] = strongest_line(group)
    parameters: dict[str, Parameter] = {}
    families: dict[tuple[str, ...], TiedLines] = {}
    for line in (first, *(line for line in lines if line != first)):
        names = {}
        for name, reference in sharing[line].items():
            names[name] = name if reference == sharing[first][name] else f"{name}_{reference.name}"
            (parameter,) = (p for p in declared(reference) if p.name == name)
            parameters[names[name]] = replace(parameter, name=names[name])
        members = tuple(other for other in lines if sharing[other] == sharing[line])
        families[tuple(names.values())] = TiedLines(members, names, sharing[line])
    return list(parameters.values()), list(families.values())


def samples_core(window: Window, lines: Sequence[Line], line: Line) -> bool:
    """Tell whether `line` is one of the window's `lines`, and has a sample near its centre."""
    distance = np.abs(window.wavelength / line.wavelength - 1).min() * LIGHT_SPEED
    return line in lines and distance < _CORE_HALF_WIDTH


def _multiplets(
    windows: Sequence[tuple[Window, Sequence[Line]]], sampled: Sequence[Line]
) -> list[list[Line]]:
    """Group the lines by multiplet.

    Lines whose terms are unknown count as one multiplet within a window. A line that is not among
    `sampled` joins the nearest one that is.
    """
    labels: dict[Line, object] = {}
    for window, lines in windows:
        for line in lines:
            labels.setdefault(line, line.multiplet or window.name)
    for line in (line for line in labels if line not in sampled):
        labels[line] = labels[min(sampled, key=lambda s: abs(s.wavelength - line.wavelength))]
    return [[k for k in labels if labels[k] == label] for label in dict.fromkeys(labels.values())]


def _check_names(model: Sequence[Parameter], rules: Iterable[str]) -> None:
    """Refuse missing or repeated parameter names, and `rules` for unknown parameters."""
    names = [parameter.name for parameter in model]
    if not names or len(set(names)) < len(names):
        raise InputError(f"the forward model's parameters are {names}. Give each its own name.")
    for name in rules:
        check_choice("model.ties", name, ("field", "thermal", *names))


def _groups(
    parameter: Parameter, rules: Mapping[str, Any], multiplets: list[list[Line]]
) -> list[list[Line]]:
    """Divide the lines into the groups that share one map of `parameter`.

    A rule for the parameter's name takes precedence over one for "field" or "thermal".
    """
    lines = {line.name: line for multiplet in multiplets for line in multiplet}
    groupings = {"all": [list(lines.values())], "multiplet": multiplets}
    groupings["line"] = [[line] for line in lines.values()]
    keys = [parameter.name]
    if parameter.name.startswith(FIELD_NAMES):
        keys.append("field")
    if parameter.thermal:
        keys.append("thermal")
    key = next((key for key in keys if key in rules), None)
    default = groupings["multiplet" if parameter.thermal else "all"]
    if key is None:
        return default
    rule = rules[key]
    if isinstance(rule, str):
        check_choice(f"model.ties.{key}", rule, groupings)
        return groupings[rule]
    if not isinstance(rule, Sequence) or not all(isinstance(g, list | tuple) for g in rule):
        raise InputError(
            f"model.ties.{key} is {rule!r}. Give all, multiplet, line, or lists of the lines that "
            "share it, such as [[fe6301,fe6302],[ca8542]]."
        )
    listed = [name for group in rule for name in group]
    for name in listed:
        check_choice(f"model.ties.{key}", name, lines)
        if listed.count(name) > 1:
            raise InputError(f"model.ties.{key} lists {name} twice. Put it in one group.")
    rest = [[line for line in group if line.name not in listed] for group in default]
    return [group for group in (*rest, *([lines[name] for name in g] for g in rule)) if group]

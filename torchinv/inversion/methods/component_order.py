"""Names the two components of independently fitted pixels such that neighbours agree.

A spatial penalty compares each component with its namesake in the next pixel. Which of two
components is the first is arbitrary in a pixel-wise fit, so the choice is passed from pixel to
pixel along a minimum spanning tree, whose edges are those where it is clearest.
"""

from dataclasses import replace

import numpy as np

from torchinv.data import Atmosphere
from torchinv.models.inversion_physics import Physics
from torchinv.models.mixture_guesses import SECOND, SHARE

#: The maps that tell two components apart, each with a typical difference in G or km/s.
_DIFFERENCES = {"b_los": 1000.0, "b_trans": 3000.0, "velocity": 4.0}
#: The log tau at which stratified components are compared.
_DEPTH = -1.0


def order_components(model: Atmosphere, physics: Physics) -> Atmosphere:
    """Return `model` with its components exchanged wherever that makes its maps smoother.

    Over the whole field, the first is then the one with the stronger B_los, and a positive B_los
    counts three times as much as a negative one. So separate tiles tend to choose alike.
    """
    depths = model.log_tau
    layer = model if depths is None else model.at_depth(np.clip(_DEPTH, depths.min(), depths.max()))
    names = [name for name in _DIFFERENCES if name + SECOND in (*layer.maps, *layer.derived)]
    if not names:
        return model
    differences = [(layer[name] - layer[name + SECOND]) / _DIFFERENCES[name] for name in names]
    sign = consistent_signs(np.nan_to_num(np.stack(differences, -1)))
    lead = differences[0]
    if names[0] == "b_los":
        stronger = abs(layer["b_los"]) - abs(layer["b_los" + SECOND])
        lead = stronger / _DIFFERENCES["b_los"] + lead / 2
    is_swapped = (sign > 0) == (np.nansum(sign * lead) < 0)
    swapped = {SHARE: 1 - model[SHARE]}
    for family in physics.families:
        for name, first in family.names.items():
            if second := family.names.get(name + SECOND):
                swapped |= {first: model[second], second: model[first]}
    maps = dict(model.maps)
    for name, values in swapped.items():
        mask = is_swapped[..., None] if model.is_stratified(name) else is_swapped
        maps[name] = np.where(mask, values, model[name])
    return replace(model, maps=maps)


def consistent_signs(vectors: np.ndarray) -> np.ndarray:
    """Return signs (...) that turn `vectors` (..., k) on a grid the same way as their neighbours.

    >>> consistent_signs(np.array([[1.0, 0], [-1, -1], [0, 1], [1, -1]]))
    array([ 1, -1,  1, -1])
    """
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

    shape = vectors.shape[:-1]
    flat = vectors.reshape(-1, vectors.shape[-1])
    index = np.arange(len(flat)).reshape(shape)
    a, b = (
        np.concatenate([np.delete(index, end, axis).ravel() for axis in range(len(shape))])
        for end in (-1, 0)
    )
    # Vectors are surely alike, or surely opposite, if they are long beside what parts them.
    apart = np.minimum(*(np.linalg.norm(flat[a] + s * flat[b], axis=1) for s in (-1, 1)))
    doubt = (apart**2 + 1e-6) / (abs((flat[a] * flat[b]).sum(1)) + 1e-9)
    tree = minimum_spanning_tree(coo_matrix((doubt, (a, b)), (len(flat),) * 2))
    order, parents = breadth_first_order(tree, 0, directed=False)
    sign = np.where((flat * flat[parents.clip(0)]).sum(1) < 0, -1, 1)
    for pixel in order[1:]:
        sign[pixel] *= sign[parents[pixel]]
    return sign.reshape(shape)

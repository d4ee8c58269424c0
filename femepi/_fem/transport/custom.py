"""Users' bilinear forms, as movement that keeps values non-negative."""

import numpy as np
from scipy import sparse

from femepi._base.arrays import Bools, Floats
from femepi._base.errors import InputError, warn
from femepi._fem.movement import Movement
from femepi._fem.space import FORM_ORDER, Assembled, Bilinear, Space
from femepi._fem.transport.edges import NOTABLE, Edges, added_share, by_cell
from femepi._fem.transport.triangulation import Triangulation

_ISOTROPIC = 0.01  # the eigenvalues' difference over their sum


def form_matrix(space: Space, form: Bilinear, closed: Bools) -> sparse.csr_array:
    """The form's matrix, on cells that follow the anisotropy of its second-order part."""
    return _assembled(space, form, closed)[0]


def form_movement(
    space: Space,
    compartments: tuple[int, ...],
    form: Bilinear,
    closed: Bools | None = None,
    fixed: Bools | None = None,
) -> Movement:
    matrix, edges, tensors = _assembled(space, form, closed)
    movement, added = mended(compartments, matrix, space)
    once = sparse.triu(added).tocoo()
    if fixed is not None:
        once.data *= ~(fixed[once.row] & fixed[once.col])
    share = 2 * once.sum() / max(movement.flux.sum(), 1e-300)
    if edges is not None:
        edges.check_easing(tensors, "the bilinear form")
        share = max(share, added_share(space, edges.mesh, tensors, once.coords, once.data))
    if share > NOTABLE:
        warn(
            f"the bilinear form needed {share:.0%} more diffusion to keep values non-negative. "
            "A finer mesh lessens this; for transport, the study's drift needs less."
        )
    return movement


def mended(
    compartments: tuple[int, ...], matrix: sparse.csr_array, space: Space
) -> tuple[Movement, sparse.csr_array]:
    """The matrix with the least added diffusion that keeps values non-negative, and that."""
    entries = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
    added = entries.maximum(entries.T).maximum(0)
    flux = sparse.csr_array(added - entries)
    leak = matrix.sum(axis=0)
    leak[np.abs(leak) <= 1e-12 * abs(matrix).sum(axis=0)] = 0
    symmetric = (flux != flux.T).nnz == 0
    return Movement(compartments, flux, leak, symmetric=symmetric, wide=space.lacks(flux)), added


def _assembled(
    space: Space, form: Bilinear, closed: Bools | None
) -> tuple[sparse.csr_array, Edges | None, Floats]:
    matrix = space.assemble(form, order=FORM_ORDER)
    if not np.isfinite(matrix.data).all():
        raise InputError("the bilinear form is not finite everywhere. Check its coefficients.")
    if isinstance(form, Assembled) or not hasattr(form, "elemental"):
        return matrix, None, np.empty(0)
    assert space.domain is not None
    tensors = _tensors(space, form)
    xx, xy, yy = tensors
    if (np.hypot(xx - yy, 2 * xy) <= _ISOTROPIC * (xx + yy)).all():
        return matrix, None, tensors
    mesh = Triangulation.fitted(space.domain, tensors)
    edges, tensors = Edges(space, mesh, closed), mesh.carried(tensors)
    matrix = space.assemble(form, order=FORM_ORDER, cells=mesh.cells) + edges.relief(tensors)
    return matrix, edges, tensors


def _tensors(space: Space, form: Bilinear) -> Floats:
    """What the form makes of linear functions that vanish at each cell's centre."""
    assert space.domain is not None
    corners = space.domain.points[space.domain.cells]
    linear = corners - corners.mean(axis=1, keepdims=True)
    local = np.concatenate([by_cell(form, basis) for basis in space.bases(order=FORM_ORDER)])
    (xx, xy), (yx, yy) = np.einsum("cia,cij,cjb->abc", linear, local, linear)
    tensors = np.array([xx, (xy + yx) / 2, yy]) / space.domain.cell_areas
    positive = (xx + yy > 0) & (4 * xx * yy - (xy + yx) ** 2 >= -1e-6 * (xx + yy) ** 2)
    return tensors * positive

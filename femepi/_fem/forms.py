"""The weak forms. Each is assembled by scikit-fem on P1 triangles, with `w` holding its data."""

from skfem import BilinearForm, DiscreteField
from skfem.assembly.form.form import FormExtraParams
from skfem.helpers import dot, grad

from femepi._base.arrays import Floats


@BilinearForm
def diffusion(u: DiscreteField, v: DiscreteField, w: FormExtraParams) -> Floats:
    """∫ d ∇u·∇v, which is -∇·(d ∇u) with no flux through the border."""
    return w.d * dot(grad(u), grad(v))

"""The weak forms. Each is assembled by scikit-fem on P1 triangles, with `w` holding its data."""

from skfem import BilinearForm, DiscreteField, LinearForm
from skfem.assembly.form.form import FormExtraParams
from skfem.helpers import dot, grad, mul

from femepi._base.arrays import Floats


@BilinearForm
def diffusion(u: DiscreteField, v: DiscreteField, w: FormExtraParams) -> Floats:
    """∫ d ∇u·∇v, which is -∇·(d ∇u) with no flux through the border."""
    return w.d * dot(grad(u), grad(v))


@BilinearForm
def tensor_diffusion(u: DiscreteField, v: DiscreteField, w: FormExtraParams) -> Floats:
    """∫ (D ∇u)·∇v, which is -∇·(D ∇u) with no flux through the border.

    Drift is this form too: with ∇ψ = D⁻¹ b, the flux D ∇u - b u is exp(ψ) D ∇(exp(-ψ) u).
    """
    return dot(mul(w.D, grad(u)), grad(v))


@LinearForm
def outflow(v: DiscreteField, w: FormExtraParams) -> Floats:
    """∮ q v along a border, through which q people leave by the km."""
    return w.q * v

"""The study keys `diffusion` and `drift`, read into one description for each compartment."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy

from femepi._base import checks
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._base.names import shown
from femepi._fem.space import Bilinear
from femepi._model.model import Model
from femepi._simulation.values import Values


@dataclass(frozen=True)
class Motion:
    """How a compartment y moves: its flux is -D ∇y + (velocity - strength ∇down) y.

    Attributes:
        diffusion: Nothing, one coefficient, or a tensor's entries xx, xy and yy.
        velocity: Nothing, or its two components.
        form: A user's bilinear form, in place of `diffusion`.
    """

    diffusion: tuple[sympy.Expr, ...] = ()
    velocity: tuple[sympy.Expr, ...] = ()
    down: sympy.Expr | None = None
    strength: sympy.Expr = sympy.S.One
    form: "Bilinear | None" = None

    @property
    def drift(self) -> tuple[sympy.Expr, ...]:
        return self.velocity if self.down is None else (self.down, self.strength)

    @property
    def expressions(self) -> tuple[sympy.Expr, ...]:
        return (*self.diffusion, *self.drift)


def motions_of(model: Model, values: Values) -> dict[str, Motion]:
    """The motion of each compartment that has one."""
    found = {}
    for name in {**model.diffusion, **model.drift}:
        motion = Motion()
        if name in model.diffusion:
            motion = _diffusion(model.diffusion[name], f"diffusion.{name}", values)
        if name in model.drift:
            motion = _drift(motion, model.drift[name], f"drift.{name}", values)
        found[name] = motion
        if motion.form is not None and motion.drift:
            raise InputError(
                f"drift.{name} cannot stand beside a bilinear form. Put the drift in the form, or "
                "give the diffusion as a coefficient or a tensor."
            )
    return found


def is_tensor(value: object) -> bool:
    """Whether a diffusion is given as rows, and not as one value or one for each node."""
    if isinstance(value, np.ndarray):
        return value.ndim > 1 and value.size > 1
    rows = value if isinstance(value, list | tuple) else ()
    return len(rows) > 1 and any(isinstance(row, list | tuple | np.ndarray) for row in rows)


def with_entries(
    tables: Mapping[str, Unchecked], change: Callable[[Unchecked, str], object]
) -> dict[str, Unchecked]:
    """The tables `diffusion`, `drift` and `borders`, with `change(value, label)` for each value."""

    def each(value: Unchecked, label: str) -> Unchecked:
        if isinstance(value, Mapping):
            return {key: change(item, f"{label}_{key}") for key, item in value.items()}
        pairs = zip("xy", _entries_first(value), strict=True)
        return [change(item, f"{label}_{axis}") for axis, item in pairs]

    def diffusion(value: Unchecked, label: str) -> object:
        if not is_tensor(value):
            return change(value, label)
        (xx, xy), (_, yy) = _entries_first(value)
        xx, xy, yy = each({"xx": xx, "xy": xy, "yy": yy}, label).values()
        return [[xx, xy], [xy, yy]]

    return {
        "diffusion": {n: diffusion(v, f"diffusion_{n}") for n, v in tables["diffusion"].items()},
        "drift": {name: each(value, f"drift_{name}") for name, value in tables["drift"].items()},
        "borders": [
            {k: v if k == "where" else each(v, f"border_{k}") for k, v in border.items()}
            for border in tables["borders"]
        ],
    }


def _entries_first(value: Unchecked) -> Unchecked:
    """An array with a vector or a tensor at each node or cell, with that axis last."""
    if isinstance(value, np.ndarray) and value.shape[1:] in ((2,), (2, 2)) and len(value) > 2:
        return np.moveaxis(value, 0, -1)
    return value


def _diffusion(value: Unchecked, key: str, values: Values) -> Motion:
    if hasattr(value, "assemble"):
        return Motion(form=value)
    if not is_tensor(value):
        return Motion((values.field(value, key),))
    value = _entries_first(value)
    if not (_is_pair(value) and all(map(_is_pair, value))):
        raise InputError(
            f"{key} must be one value, or a tensor [[xx, xy], [xy, yy]], not {shown(value)}."
        )
    (xx, xy), (yx, yy) = value
    entry = values.field(xy, f"{key}.0.1")
    if not _same(xy, yx) and sympy.expand(entry - values.field(yx, f"{key}.1.0")) != 0:
        raise InputError(
            f"{key} is not symmetric: it has {shown(xy)} above the diagonal and {shown(yx)} "
            "below. Write the same value in both places."
        )
    return Motion((values.field(xx, f"{key}.0.0"), entry, values.field(yy, f"{key}.1.1")))


def _drift(motion: Motion, value: Unchecked, key: str, values: Values) -> Motion:
    if isinstance(value, Mapping) and value.keys() & {"down", "strength"}:
        spec = checks.table(value, key, ("down", "strength"))
        if "down" not in spec:
            raise InputError(f'{key} needs what people move away from, as in down = "I".')
        return replace(motion, **{k: values.field(v, f"{key}.{k}") for k, v in spec.items()})
    value = _entries_first(value)
    if not _is_pair(value):
        raise InputError(
            f'{key} must be a velocity [vx, vy], or {{ down = "I", strength = 1 }}, '
            f"not {shown(value)}."
        )
    velocity = tuple(values.field(v, f"{key}.{k}") for k, v in enumerate(value))
    return replace(motion, velocity=velocity)


def _is_pair(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.shape[:1] == (2,)
    return isinstance(value, list | tuple) and len(value) == 2


def _same(a: Unchecked, b: Unchecked) -> bool:
    """Equal as given, or as numbers up to the round-off of a rotation."""
    try:
        x, y = np.asarray(a, float), np.asarray(b, float)
        return bool(np.abs(x - y).max() <= 1e-12 * max(np.abs(x).max(), 1e-3))
    except (TypeError, ValueError):
        return isinstance(a, str | Mapping) and type(a) is type(b) and a == b

"""The names and arguments that programs may use, as plain data.

To record a release: PYTHONPATH=RELEASE python tests/public_surface.py > tests/public_surface.json
"""

import dataclasses
import functools
import inspect
import json
import warnings
from unittest import mock

import click

import femepi as fe
from femepi._command.main import femepi as command

PROTOCOLS = {"__call__", "__float__", "__getitem__", "__iter__", "__len__", "_repr_latex_"}
PROTOCOLS |= {"__contains__", "__format__", "_repr_markdown_", "_repr_html_"}
NOT_BUILT_BY_USERS = {"Fit", "ReducedObjective", "Simulation"}  # they take private parts


def surface():
    """Each export and command, and each object that a user is handed, under the way to reach it."""
    names = command.list_commands(None)
    found = {f"femepi {name}": flags(command.get_command(None, name)) for name in names}
    found["femepi"] = flags(command)
    for name in fe.__all__:
        export = getattr(fe, name)
        found[name] = {} if name in NOT_BUILT_BY_USERS else {"()": arguments(export)}
        if inspect.isclass(export):
            found[name] |= members(export)
            found[name] |= {f"is a {base.__name__}": None for base in bases(export)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fe.FemepiWarning)
        for way, value in handed_out().items():
            found.setdefault(way, {}).update(members(value))
    return found


def bases(kind):
    return kind.__mro__[1:] if issubclass(kind, Exception) else ()


def handed_out():
    """Objects, as some attributes are theirs alone, and most of their classes are private."""
    data = {"day": [2, 4, 6, 8], "ill": [14, 23, 33, 46]}
    mixed = fe.Study(
        fe.Model.builtin("sir", parameters={"beta": 0.35, "gamma": 0.15}),
        initial={"S": 1000, "I": 10},
        end=8,
        step=1,
        controls={"u": fe.Control(max=0.1)},
        objective=fe.Objective(running="I + 100*u**2"),
        constraints=[fe.Constraint(total="u*S", max=50)],
        fitting={"data": data, "observe": {"ill": "I"}, "estimate": {"beta": [0, 1]}},
    )
    square = fe.Domain.rectangle(4, 4, size=2, regions={"west": {"box": [0, 0, 2, 4]}})
    spatial = mixed.replace(domain=square, fitting=None)
    plan, fit, objective = mixed.optimize(), mixed.fit(bootstrap=4), mixed.reduced_objective()
    free = mixed.replace(end={"min": 1, "max": 8}, constraints=[], fitting=None).optimize()
    comparison, convergence = mixed.compare(plan), fe.converge(mixed, levels=2)
    return {
        "Model": mixed.model,
        "Study": spatial,
        "Domain": square,
        "domain.sites": square.sites,
        "Result": plan,
        "Simulation": plan.controlled,
        "Schedule": plan.plan["u"],
        "simulation.optimisation": plan.controlled.optimisation,
        "optimisation.constraints[k]": plan.controlled.optimisation.constraints[0],
        "optimisation.end_search": free.controlled.optimisation.end_search,
        "Comparison": comparison,
        "comparison.outcomes[k]": comparison.outcomes[0],
        "study.equations()": mixed.equations(),
        "equations[name]": mixed.equations()["Control characterisation"],
        "study.r0()": spatial.r0(),
        "ReducedObjective": objective,
        "objective.taylor_test()": objective.taylor_test(),
        "Fit": fit,
        "fit.evaluate()": fit.evaluate(plan, samples=2),
        "converge()": convergence,
        "convergence.objective": convergence.objective,
        "adapt()": fe.adapt(spatial, tolerance=0.5),
        "reproduce()": reproduction(),
    }


def reproduction():
    """An empty one, as the papers take a minute."""
    with mock.patch(f"{fe.reproduce.__module__}._chosen", return_value=()):
        return fe.reproduce()


def members(owner):
    """The arguments of each method, and None for each attribute or property."""
    kind = owner if inspect.isclass(owner) else type(owner)
    names = set(dir(owner)) - set(dir(Exception if issubclass(kind, Exception) else object))
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return {
        name: arguments(getattr(kind, name)) if is_method(kind, name) else None
        for name in sorted(names)
        if not name.startswith("_") or name in PROTOCOLS
    }


def is_method(kind, name):
    member = getattr(kind, name, None)
    return inspect.isroutine(member) and not isinstance(member, functools.cached_property)


def arguments(function):
    """As in a signature, with each name after a `*` marked by one: `["study", "*levels=3"]`."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in
        return []
    marks = {"KEYWORD_ONLY": "*", "VAR_POSITIONAL": "...", "VAR_KEYWORD": "**"}
    return [
        marks.get(p.kind.name, "/" * (p.kind is p.POSITIONAL_ONLY))
        + ("" if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) else p.name)
        + ("" if p.default is p.empty else f"={default(p.default)}")
        for p in parameters
        if not p.name.startswith("_")
    ]


def default(value):
    """An object by its class alone, as that may gain fields."""
    return type(value).__name__ if dataclasses.is_dataclass(value) else repr(value)


def flags(subcommand):
    found = {"()": []}
    for p in subcommand.params:
        about = p.to_info_dict()
        if isinstance(p, click.Argument):
            found["()"].append(p.name + ("" if p.required else "=None"))
            continue
        kind = "flag" if p.is_flag else about["type"]["param_type"]
        kind += " repeated" * p.multiple + " required" * p.required
        found |= dict.fromkeys(p.opts + p.secondary_opts, f"{kind}, {about['default']!r}")
        found |= {f"{p.opts[0]} {choice}": None for choice in about["type"].get("choices", ())}
    return found


def breaks(released, current):
    """What a program written for the `released` surface could no longer do."""
    for owner, before in released.items():
        for name, old in before.items():
            if name not in current.get(owner, {}):
                yield f"{owner}: {name} is gone"
            elif not still_serves(old, new := current[owner][name]):
                yield f"{owner}: {name} was {old}, and is {new}"


def still_serves(old, new):
    if not (isinstance(old, list) and isinstance(new, list)):
        return old == new

    def kept(before, now):
        """An argument may gain a default, and a keyword may gain a place."""
        return now in (before, before.removeprefix("*")) or (
            "=" not in before and "=" in now and kept(before, now.partition("=")[0])
        )

    placed = [argument for argument in old if not argument.startswith("*")]
    added = [now for now in new if not any(kept(before, now) for before in old)]
    return (
        all(map(kept, placed, new))
        and len(new) - len(added) == len(old)
        and all("=" in argument or argument in ("...", "**") for argument in added)
    )


if __name__ == "__main__":
    blocks = (
        f"{json.dumps(owner)}: {{\n"
        + ",\n".join(f"  {json.dumps(name)}: {json.dumps(v)}" for name, v in own.items())
        + "\n}"
        for owner, own in surface().items()
    )
    print("{\n" + ",\n".join(blocks) + "\n}")

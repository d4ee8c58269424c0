"""What the tests of results share."""

import numpy as np

import femepi as fe
from femepi._simulation.records.case import Trace

AWKWARD = (
    "<script>",
    "=1+1",
    "</script><img src=x onerror=alert(1)>",
    "$\\frac$ \"a\" & 'b'",
    "a/b.é",
)


def vaccinating(domain, initial, diffusion, **more):
    model = fe.Model(
        ["S -> I: 0.9*S*I/N", "I -> R: 0.2*I", "S -> R: u*S"],
        diffusion=dict.fromkeys("SIR", diffusion) if domain else {},
    )
    return fe.Study(
        model,
        domain,
        initial=initial,
        end=16,
        step=0.25,
        controls={"u": fe.Control(max=0.2, varies="region")},
        objective=fe.Objective(running="I + 20*N*u**2"),
        output=fe.Output(frames=5),
        **more,
    )


def made_up(domain, fields, times, *, infected=("I",), controls=()):
    """A result with these fields, (frames, nodes), in both cases. Nothing is solved."""
    sites, names = domain.sites, [name for name in fields if name not in controls]
    rate = " + ".join(["1", *controls])
    flows = [f"{a} -> {b}: ({rate})*{a}" for a, b in zip(names, [*names[1:], ""], strict=True)]
    levels = {
        name: np.array(
            [np.bincount(sites.zone, sites.weight * f[sites.node]) for f in fields[name]]
        )
        for name in names
    }
    case = fe.Simulation(
        times=times,
        frame_times=times,
        objective=1.0,
        minimum=0.0,
        time_error=None,
        fallback_steps=0,
        plan={},
        trace=Trace(
            domain=domain,
            infected=infected,
            levels=levels,
            counts={"infections": levels[infected[0]][1:]} if infected else {},
            fields=fields,
        ),
    )
    study = fe.Study(
        fe.Model(flows),
        domain,
        end=float(times[-1]),
        controls={name: fe.Control(fixed=1) for name in controls},
    )
    return fe.Result(study, case, case)

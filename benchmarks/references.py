"""The spatial studies under mesh refinement, against values from separate solvers.

    python benchmarks/references.py [siwihr_square] [mers] [regional_sir]

The references come from finite volumes with RK4 on refined grids, extrapolated. Each row gives
femepi on three meshes, the observed order, and the limit at second order from the finer two. The
exit status is 1 if a limit is outside its bound. The finest mesh has 355,000 nodes.
"""

import math
import sys
import warnings

import femepi as fe
from femepi._experiments.papers.findings import Table
from femepi._experiments.papers.running import extrapolated
from femepi._experiments.papers.siwihr import fall

FULL = {"controls.u.fixed": 1, "controls.v.fixed": 1}
# study, settings, coarsest size, {(case, quantity): reference}
CHECKS = [
    ("siwihr_square", {"time.step": 0.25}, 0.5, {
        ("baseline", "J"): 2_576_700, ("baseline", "S"): 3_509_647, ("baseline", "Iw"): 197_891,
        ("baseline", "I"): 106_968, ("baseline", "H"): 173_367, ("baseline", "R"): 62_128,
        ("optimal", "J"): 1_831_500,
        ("% fall", "Iw"): 48.6, ("% fall", "I"): 46.3, ("% fall", "H"): 46.9,
    }),
    ("mers", {"time.step": 0.25}, 0.5, {
        ("baseline", "J"): 114_785, ("baseline", "S"): 837_216, ("baseline", "E"): 17_436,
        ("baseline", "I"): 2_408, ("baseline", "B"): 18_059, ("baseline", "F"): 4_966,
        ("baseline", "R"): 19_915, ("optimal", "J"): 10_000,
    }),
    ("regional_sir", FULL | {"time.step": 0.01}, 0.25, {
        ("baseline", "J"): 1.0447e7, ("baseline", "I"): 36_058, ("baseline", "R"): 5_507,
        ("u = v = 1", "J"): 5.312e6, ("u = v = 1", "I"): 26_766, ("u = v = 1", "R"): 15_557,
    }),
    ("regional_sir", FULL | {"time.step": 0.005, "time.end": 2}, 0.25, {
        ("baseline", "I"): 9_141, ("u = v = 1", "I"): 5_735,
    }),
]  # fmt: skip
BOUND = 0.005
WIDER = {("mers", "optimal", "J"): 0.02}  # the reference's own uncertainty


def measured(result: fe.Result, case: str, name: str) -> float:
    if case == "% fall":
        return fall(result, name)
    simulation = result.baseline if case == "baseline" else result.controlled
    return simulation.objective if name == "J" else simulation.final[name]


def refined(source: str, settings: dict, coarsest: float, keys: list) -> list[list[float]]:
    """The values on three meshes. Each optimisation starts from the plan on the mesh before."""
    levels, result = [], None
    for size in (coarsest, coarsest / 2, coarsest / 4):
        study = fe.Study.load(source, settings=settings | {"domain.size": size, "output.frames": 2})
        result = study.optimize(start=result) if result and result.plan else study.run()
        levels.append([measured(result, *key) for key in keys])
    return levels


def main(chosen: list[str]) -> int:
    warnings.simplefilter("ignore", fe.FemepiWarning)
    rows, failed = [], False
    for source, settings, coarsest, references in CHECKS:
        if chosen and source not in chosen:
            continue
        levels = refined(source, settings, coarsest, list(references))
        for ((case, name), reference), *values in zip(references.items(), *levels, strict=True):
            coarse, middle, fine = values
            ratio, limit = (coarse - middle) / (middle - fine), extrapolated(middle, fine)
            error = limit / reference - 1
            failed |= abs(error) > WIDER.get((source, case, name), BOUND)
            day = f" at day {settings['time.end']}" if "time.end" in settings else ""
            order = round(math.log2(ratio), 1) if ratio > 0 else None
            label = f"{name}{day}, {case}"
            rows.append((source, label, *values, order, limit, reference, f"{error:+z.3%}"))
    header = ("Study", "Quantity", "h", "h/2", "h/4", "Order", "Limit", "Reference", "Difference")
    print(Table("", header, rows))
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

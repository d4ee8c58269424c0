"""The printed equations are read back, evaluated, and compared with what the engine computes."""

import re
import shutil
import subprocess

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from skfem.helpers import dot, grad

import femepi as fe
from femepi._model.parse import names_in, parse
from femepi._model.scope import Scope
from femepi._views.equations.markup import typeset
from femepi._views.equations.notation import Notation, Role

DIVERGENCE = re.compile(r"div\((.*?)\*grad\((.*?)\)\)|laplacian\((\w+)\)")
JOURNEYS = 5


class Reader:
    """Evaluates the text of a study's equations on its result, at one of the frames."""

    def __init__(self, result):
        self.result, self.case = result, result.controlled or result.baseline
        self.domain = result.study.domain
        lines = [e.text for section in result.study.equations().sections for e in section.equations]
        self.sides = dict(
            line.split("   ")[0].split(" = ", 1) for line in lines[::-1] if " = " in line
        )

    def value(self, text, frame):
        def divergence(found):
            coefficient = self.value(found[1] or "1", frame)
            known[f"term{len(known)}"] = self.diverge(
                coefficient, self.value(found[2] or found[3], frame)
            )
            return f"term{len(known) - 1}"

        def travel(found):
            known[f"term{len(known)}"] = self.travel(self.named(found[2], frame), bool(found[1]))
            return f"term{len(known) - 1}"

        known = {}
        text = re.sub(r"(transposed\()?M\)?\((\w+)\)", travel, text)
        expression = parse(DIVERGENCE.sub(divergence, text), "equation")
        known |= {name: self.named(name, frame) for name in names_in(expression) - set(known)}
        return Scope({}, known).evaluate(expression)

    def named(self, name, frame):
        study, time = self.result.study, self.case.frame_times[frame]
        if name in study.model.compartments:
            return self.case.field(name)[frame]
        if name in study.controls:  # a frame holds the control of the step after it
            return self.case.field(name)[frame - 1 : frame + 1 or None].mean(axis=0)
        if name[:2] == "p_":
            return self.result.adjoint(name[2:])[frame]
        if name in "xy":
            return self.domain.points[:, "xy".index(name)]
        if name == "rho":
            return sum(self.case.field(key)[0] for key in study.model.compartments)
        if name[:3] == "mu_":
            return self.case.optimisation.constraints[int(name[3:]) - 1].price
        return time if name == "t" else self.value(self.sides[name], frame)

    def diverge(self, coefficient, field):
        basis = skfem.Basis(self.domain.mesh, skfem.ElementTriP1())
        form = skfem.BilinearForm(lambda u, v, w: w.c * dot(grad(u), grad(v)))
        stiffness = form.assemble(basis, c=basis.interpolate(coefficient + 0 * field))
        return -stiffness @ field / self.domain.sites.mass

    def travel(self, field, adjoint):
        """The printed sums for two regions, with JOURNEYS each way."""
        sites, rho = self.domain.sites, self.named("rho", 0)[self.domain.sites.node]
        f, inside = field[sites.node], [zones[sites.zone] for zones in sites.membership.values()]
        term = 0
        for a, b in (inside, inside[::-1]):
            people_a, people_b = sites.weight @ (a * rho), sites.weight @ (b * rho)
            arriving = sites.weight @ (b * rho * f) if adjoint else rho * (sites.weight @ (b * f))
            term = term + a * JOURNEYS / people_a * (arriving / people_b - f)
        return sites.to_nodes(term)

    def mismatch(self, left, frames, frame):
        """The relative distance between the right side of `left` and the frames' slope."""
        times = self.case.frame_times
        slope = (frames[frame + 1] - frames[frame - 1]) / (times[frame + 1] - times[frame - 1])
        return np.linalg.norm(self.value(self.sides[left], frame) - slope) / np.linalg.norm(slope)

    def worst_mismatch(self, frame):
        return max(
            max(
                self.mismatch(f"d{name}/dt", self.case.field(name), frame),
                self.mismatch(f"-dp_{name}/dt", -self.result.adjoint(name), frame),
            )
            for name in self.result.study.model.compartments
        )


def study_of(domain=None, *, running="force*S + 20*u**2", movement=None, **changes):
    """States reach the flows and both costs through a chain of definitions."""
    model = fe.Model(
        ["S -> I: force*S", "I -> R: gamma*I**1.2", "S -> R: uptake*S/(1 + S/50)", "R -> : R/9"],
        parameters={
            "force": "beta*share",
            "share": "I/N",
            "beta": "0.8 + 0.2*sin(t)",
            "gamma": 0.2,
            "uptake": "0.8*u",
        },
        diffusion={"S": "0.05*(1 + x)", "I": 0.02} if domain else {},
        movement=movement,
    )
    initial = {"S": "40 + 25*cos(pi*x)", "I": "5 + 3*cos(pi*y)"} if domain else {"S": 60, "I": 5}
    settings = {
        "initial": initial,
        "end": 4,
        "step": 0.02,
        "controls": {"u": fe.Control(max=0.3)},
        "objective": fe.Objective(running=running, final="30*t*share**2", duration="t**2/2"),
        "output": fe.Output(frames=1000),
        "solver": fe.Solver(tolerance=1e-10),
    }
    return fe.Study(model, domain, **settings | changes)


def texts(study, title):
    return [equation.text for equation in study.equations()[title].equations]


def test_the_well_mixed_system_is_the_one_that_the_engine_solves():
    reader = Reader(study_of().optimize())
    assert max(reader.worst_mismatch(frame) for frame in (20, 100, 180)) < 1e-3
    for name in "SIR":
        terminal = reader.value(reader.sides[f"p_{name}(T)"], -1)
        assert terminal == pytest.approx(reader.result.adjoint(name)[-1], rel=1e-9)
    plan = [reader.named("u", frame).item() for frame in (20, 100, 180)]
    assert plan[0] == 0.3 > plan[2] > 0
    assert [reader.value(reader.sides["u"], k).item() for k in (20, 100, 180)] == pytest.approx(
        plan, rel=1e-3
    )


@pytest.mark.parametrize("movement", ["plain", "population"])
def test_movement_and_its_adjoint_are_the_engines(movement):
    domain = fe.Domain.rectangle(1, 1, size=0.025)
    reader = Reader(study_of(domain, movement=movement).baseline())
    assert reader.worst_mismatch(50) < 5e-3
    if movement == "population":  # the operator itself, in place of its adjoint, is far out
        wrong = reader.sides["-dp_S/dt"].replace("grad(p_S))/rho", "grad(p_S/rho))")
        reader.sides["-dp_S/dt"] = wrong
        assert reader.worst_mismatch(50) > 0.05


def test_travel_and_its_adjoint_are_the_engines(tmp_path):
    (tmp_path / "journeys.csv").write_text(f"from,to,people\nwest,east,{JOURNEYS}\n")
    halves = {"west": {"box": [0, 0, 0.5, 1]}, "east": {"box": [0.5, 0, 1, 1]}}
    domain = fe.Domain.rectangle(1, 1, size=0.025, regions=halves)
    study = study_of(domain, travel={"table": "journeys.csv"}, folder=tmp_path)
    assert "transposed(M)(p_S)" in texts(study, "Adjoint system")[0]
    assert Reader(study.baseline()).worst_mismatch(50) < 5e-3


def test_a_budget_enters_the_adjoint_and_the_control_at_its_shadow_price():
    study = study_of(constraints=[fe.Constraint(total="u*S", max=15)], solver=fe.Solver())
    reader = Reader(study.optimize())
    assert reader.named("mu_1", 0) > 0.05
    assert 0 < reader.named("u", 60).item() < 0.3
    assert reader.value(reader.sides["u"], 60) == pytest.approx(reader.named("u", 60), rel=1e-2)
    assert reader.worst_mismatch(60) < 1e-3


def test_a_control_of_time_alone_is_a_ratio_of_integrals_over_its_region():
    domain = fe.Domain.rectangle(1, 1, size=0.1, regions={"west": {"box": [0, 0, 0.5, 1]}})
    study = study_of(domain, controls={"u": fe.Control(max=2, varies="time", where="west")})
    reader = Reader(study.optimize())
    cells = domain.cells[domain.regions["west"]]
    areas = domain.cell_areas[domain.regions["west"]]
    above, below = (
        areas @ (reader.value(text, 100) * np.ones(len(domain.points)))[cells].mean(axis=1)
        for text in re.findall(r"int_\{west\} (.*?) dx", reader.sides["u"])
    )
    assert above / below == pytest.approx(reader.result.plan["u"].values[99:101].mean(), rel=1e-3)
    assert texts(study, "Control characterisation")[-1] == "u = 0   outside west"


def test_the_end_time_condition_is_the_slope_of_the_objective():
    (line, *named) = texts(study_of(end={"min": 1, "max": 9}), "End time")
    reader = Reader(study_of(controls={"u": fe.Control(max=0)}).baseline())
    reader.sides |= dict(text.split(" = ") for text in named)
    text = line.removeprefix("dJ/dT = ").removesuffix("|_{t=T}")
    text = re.sub(r"d\w/dt", lambda found: reader.sides[found[0]], text)
    before, after = (reader.result.study.replace(end=4 + h).baseline() for h in (-0.02, 0.02))
    slope = (after.objective - before.objective) / 0.04
    assert reader.value(text, -1) == pytest.approx(slope, rel=1e-3)


def test_a_linear_cost_gives_a_switching_function_whose_sign_sets_the_plan():
    study = study_of(running="force*S + 9*u", solver=fe.Solver())
    assert texts(study, "Control characterisation")[1:] == [
        "u = 0   where phi_u > 0",
        "u = 0.3   where phi_u < 0",
    ]
    reader = Reader(study.optimize())
    frames = (10, 190)
    assert [np.sign(reader.value(reader.sides["phi_u"], k).item()) for k in frames] == [-1, 1]
    assert [reader.named("u", k).item() for k in frames] == pytest.approx([0.3, 0], abs=1e-6)


@pytest.mark.parametrize("cost", ["u**4", "max(u - 0.1, 0)", "-u**2", "exp(uptake)"])
def test_other_costs_give_the_implicit_condition(cost):
    lines = texts(study_of(running=f"I + {cost}"), "Control characterisation")
    assert lines[-1] == "u = min(0.3, max(0, u - phi_u))"


def test_the_published_conditions_come_out_as_printed():
    siwihr = fe.Study.load("siwihr_square", settings={"domain.size": 5})
    assert texts(siwihr, "Control characterisation") == ["u = min(1, max(0, S/w3*(p_S - p_R)))"]
    seuird = fe.Study.load("seuird_free_time")
    assert texts(seuird, "End time") == ["dJ/dT = (A*u**2/2 + S + E + U - R + 2*B*t)|_{t=T}"]


def test_a_study_without_an_objective_has_no_adjoint_and_no_idle_control():
    study = fe.Study(fe.Model.builtin("sir"), initial={"S": 99, "I": 1})
    titles = [section.title for section in study.equations().sections]
    assert titles == ["State system", "Initial conditions", "Parameters"]
    assert texts(study, "state system")[0] == "dS/dt = -beta*S*I/N"


def test_numpy_integers_are_written_as_plain_ones():
    def written(whole):
        controls = {"u": fe.Control(max=whole(1), period=whole(2))}
        budget = fe.Constraint(total="u*S", max=whole(15))
        return str(study_of(controls=controls, constraints=[budget]).equations())

    assert written(np.int64) == written(int)


def test_new_symbols_avoid_the_users_names():
    model = fe.Model(["S -> T: p_S*u*S"], parameters={"p_S": 2})
    study = study_of().replace(model=model, initial={"S": 1}, objective=fe.Objective(final="S"))
    assert "lambda_S(t_f) = 1" in texts(study, "Adjoint system")


def test_names_are_set_as_in_a_paper():
    names = ["beta1", "gamma_b", "Iw", "Lambda", "t_half", "θ_2", "contact_rate"]
    assert list(map(typeset, names)) == [
        *(r"\beta_{1}", r"\gamma_{b}", "I_{w}", r"\Lambda", r"t_{\mathrm{half}}"),
        *(r"\theta_{2}", r"\mathrm{contact\_rate}"),
    ]
    write = Notation(dict.fromkeys(["beta1", "beta_1"], Role.PARAMETER))
    assert write("beta1").latex != write("beta_1").latex


expressions = st.recursive(
    st.sampled_from(["a", "b", "c", "2", "0.37", "3e-7", "1/3"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                *("({} + {})", "({} - {})", "{}*{}", "{}/(1 + ({})**2)", "(-{} - {})"),
                *("min({}, {})", "max({}, {})", "abs({} - {})", "(a + 1)**atan({}*{})"),
                *("({} if a < b or not c < 2 else {})", "exp(-sin({}))/b**cos({})", "({} <= {})"),
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=8,
)


@given(expressions)
def test_printed_text_reads_back_as_the_same_expression(text):
    expression = parse(text, "written")
    scope, write = (
        Scope({}, {"a": 0.7, "b": 1.9, "c": 3.1}),
        Notation(dict.fromkeys("abc", Role.STATE)),
    )
    for value in (expression, expression.diff("a")):
        again = parse(write(value).text, "printed")
        assert scope.evaluate(again) == pytest.approx(scope.evaluate(value), rel=1e-9, abs=1e-12)


def test_the_size_of_the_equations_follows_the_size_of_the_model():
    """Written out, this chain of definitions would have 2**60 terms."""
    chain = {f"f{k}": f"sin(f{k - 1}) + cos(f{k - 1})" for k in range(1, 61)}
    long = "*".join(f"(S + {k}*I)" for k in range(1, 200))
    model = fe.Model(["S -> I: f60", f"I -> S: u*{long}"], parameters={"f0": "u*S*I", **chain})
    study = study_of().replace(model=model, objective=fe.Objective(running="I + u**2"))
    text = str(study.equations())
    assert "(dF_1/dS)" in text and "u - phi_u" in text
    assert len(text) < 25_000


def odd_study():
    names = ["100% #1 {a}_b^c & ~\\input{x} $", "Béni Mellal", "الرباط", "<b>|"]
    boxes = {name: {"box": [k, 0, k + 2, 1]} for k, name in enumerate(names)}
    domain = fe.Domain.rectangle(6, 1, size=0.5, regions=boxes)
    model = fe.Model(
        [
            "S_ -> Infectés: β_1*lambda*S_*u_a_b",
            "Infectés -> 回復: _g*Infectés**beta1*v",
            "-> S_: w",
        ],
        parameters={
            "β_1": {"default": "Infectés/N", **dict.fromkeys(names, "abs(S_ - 1)**2")},
            "lambda": "2 if t < 3 and x > 1 else sqrt(t)",
            "_g": np.ones(len(domain.points)),
            "beta1": "exp(1)*atan(y)",
        },
        diffusion={
            "S_": {"default": 1, names[0]: 2},
            "回復": skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v))),
        },
    )
    return fe.Study(
        model,
        domain,
        initial={"S_": {"people": 10}, "Infectés": {names[1]: 1}},
        end=9,
        travel={"gravity": 0.01, "regions": [names[0], names[3]]},
        controls={
            "u_a_b": fe.Control(max=1, where=names[:2], varies="region", period=2, start=1),
            "v": fe.Control(max=1, varies="time"),
            "w": fe.Control(fixed={names[2]: "t"}, where=names[2:], stop=4),
        },
        objective=fe.Objective(running="Infectés + u_a_b**2 + v", final="β_1"),
        constraints=[
            fe.Constraint(total="u_a_b*S_", max=1e7, where=names[0]),
            fe.Constraint(peak="Infectés", max=5),
        ],
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("build", [odd_study, lambda: study_of(end={"min": 1, "max": 9})])
def test_the_latex_compiles_whatever_the_names(build, tmp_path):
    (tmp_path / "a.tex").write_text(build().equations().latex(document=True), encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert done.returncode == 0, (tmp_path / "a.log").read_text(errors="replace")[-1500:]


def test_users_words_stay_words_in_latex_and_notebooks():
    equations = odd_study().equations()
    for written in (equations.latex(), equations._repr_markdown_()):
        assert r"\input" not in written
        assert not re.search(r"(?<!\\)[%#]|<b>", written)
    assert "100% #1 {a}_b^c" in str(equations)

import numpy as np
import pytest

from controller.errors import PhasesyncError
from phasesync.evaluation.comparison import Comparison, find_truth
from phasesync.evaluation.measures import measure
from plant_sim.benchmark_systems import BENCHMARK_SYSTEMS
from plant_sim.catalogue import find_system
from plant_sim.cycle import find_cycle
from plant_sim.generate import Protocol, generate
from plant_sim.integrator import Integrator
from tests.trainer.state.conftest import brief  # noqa: F401 (a fixture)
from trainer.recording import Recording
from trainer.train import Training, train

pytest.importorskip("roadrunner")

VOLUME = 2.0
PHASES = np.linspace(0, 2 * np.pi, 64)
BRUSSELATOR = BENCHMARK_SYSTEMS["brusselator"]
TIME = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'


def math(text):
    return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{text}</math>'


def product(*factors):
    parts = (each if each[0] == "<" else f"<ci>{each}</ci>" for each in factors)
    return f"<apply><times/>{''.join(parts)}</apply>"


def reaction(name, taken, made, *factors):
    def listed(kind, species):
        inner = "".join(f'<speciesReference species="{each}"/>' for each in species)
        return f"<listOf{kind}>{inner}</listOf{kind}>" if species else ""

    law = f"<kineticLaw>{math(product('cell', *factors))}</kineticLaw>"
    sides = listed("Reactants", taken) + listed("Products", made)
    return f'<reaction id="{name}">{sides}{law}</reaction>'


def model_file(folder, b=3, feed="a", more=""):
    """The Brusselator in a volume of 2, with a sink, a gate, and an enzyme that u turns on."""
    species = {"u": 1, "v": 1, "sink": 0, "on": 0.2, "off": 0.8}
    reactions = [
        reaction("feed", [], ["u"], feed),
        reaction("loss", ["u"], ["sink"], "u"),
        reaction("turn", ["u"], ["v"], "b", "u"),
        reaction("back", ["v"], ["u"], "u", "u", "v"),
        reaction("rise", ["off"], ["on"], "fast", "u", "off"),
        reaction("fall", ["on"], ["off"], "fast", "on"),
    ]
    gate = "<apply><minus/><ci>on</ci><ci>gate</ci></apply>"
    listed = "".join(
        f'<species id="{name}" compartment="cell" initialConcentration="{value}"/>'
        for name, value in species.items()
    )
    (path := folder / "model.xml").write_text(
        f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model id="m" name="µ">
<listOfCompartments><compartment id="cell" size="{VOLUME}"/></listOfCompartments>
<listOfSpecies>{listed}</listOfSpecies>
<listOfParameters><parameter id="a" value="1"/><parameter id="b" value="{b}"/>
<parameter id="fast" value="1e4"/><parameter id="gate" value="0.5" constant="false"/>
</listOfParameters>
<listOfRules><rateRule variable="gate">{math(gate)}</rateRule></listOfRules>
<listOfReactions>{"".join(reactions)}</listOfReactions>{more}</model></sbml>""",
        encoding="utf-8-sig",
    )
    return str(path)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return model_file(tmp_path_factory.mktemp("sbml"))


def test_its_cycle_and_z_are_those_of_the_same_equations_in_amounts(path):
    cycle, true = find_cycle(system := find_system(path)), find_cycle(BRUSSELATOR)
    assert system.channels == ["u", "v", "on", "off", "gate"]
    assert cycle.period == pytest.approx(true.period, rel=1e-7)
    assert cycle.states(PHASES)[:, :2] == pytest.approx(VOLUME * true.states(PHASES), abs=1e-4)
    expected = np.pad(true.sensitivity(PHASES) / VOLUME, [(0, 0), (0, 3)])
    assert cycle.sensitivity(PHASES) == pytest.approx(expected, abs=1e-3)
    assert cycle.exponents[0] == pytest.approx(-1, rel=1e-3)  # the gate's


def test_generated_starts_keep_the_sum_and_stay_positive(path):
    data = generate(find_system(path), Protocol(40, 0.5, spread=2, kick_every=0.2))
    assert data.x.min() > 0
    assert data.x[..., 4].max() < 1
    assert data.x[..., 2] + data.x[..., 3] == pytest.approx(VOLUME, rel=1e-7)
    cycle = find_cycle(find_system(path))
    on_cycle = cycle.states(np.linspace(0, 2 * np.pi, 40, endpoint=False))
    assert ((data.x[:, 0] - on_cycle).std(axis=0) > 0.7 * cycle.scale).all()


def test_a_stimulus_on_a_channel_and_a_parameter_acts_as_in_the_same_equations(path):
    cycle, true = find_cycle(find_system(path)), find_cycle(BRUSSELATOR)
    u = np.random.default_rng(0).normal(0, 0.1, (200, 2, 2))
    found = Integrator(cycle.system, cycle.states(PHASES[[0, 20]]), cycle.scale)
    expected = Integrator(BRUSSELATOR, true.states(PHASES[[0, 20]]), true.scale)
    assert found.run(0.01, u * [VOLUME, 1], ["v", "b"])[..., :2] == pytest.approx(
        VOLUME * expected.run(0.01, u, ["v", "b"]), abs=2e-4
    )


EVENT = (
    '<listOfEvents><event id="divide"><trigger>'
    + math("<apply><gt/><ci>u</ci><cn>2</cn></apply>")
    + '</trigger><listOfEventAssignments><eventAssignment variable="v">'
    + math("<cn>1</cn>")
    + "</eventAssignment></listOfEventAssignments></event></listOfEvents>"
)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"b": 1}, "comes to rest"),
        ({"more": EVENT}, r"has events \(divide\)"),
        ({"feed": f"<apply><cos/>{TIME}</apply>"}, "depend on time"),
        ({"feed": "nowhere"}, "Cannot load .*nowhere"),
        ({"more": "<unclosed"}, "Cannot load"),
    ],
)
def test_a_file_that_cannot_be_a_plant_is_explained(tmp_path, changes, cause):
    with pytest.raises(PhasesyncError, match=cause):
        find_system(model_file(tmp_path, **changes))


def test_a_file_that_holds_only_a_path_is_not_followed(tmp_path, path):
    (other := tmp_path / "other.xml").write_text(path)
    with pytest.raises(PhasesyncError, match="not SBML"):
        find_system(str(other))


@pytest.mark.parametrize(
    ("number", "period", "sums"), [(35, 25.56, 2), (304, 10_497, 0), (441, 370, 3)]
)
def test_published_models_have_their_periods(shared, number, period, sums):
    system = find_system(str(shared / "biomodels" / f"BIOMD{number:010}.xml"))
    assert find_cycle(system).period == pytest.approx(period, rel=3e-4)
    assert len(system.conserved) == sums


@pytest.mark.usefixtures("brief")
def test_a_stiff_model_with_a_conserved_sum_is_learned_and_scored(path, monkeypatch):
    monkeypatch.setattr("phasesync.evaluation.comparison.OFF_CYCLE_STATES", 20)
    data = generate(system := find_system(path), Protocol(300, 2, 100))
    model = train(Recording(list(data.x), data.dt, data.channels), Training())
    error = measure(Comparison(model, find_truth(system))).psf
    assert error < 0.02
    assert error < 3 * model.manifest.quality["sensitivity_uncertainty"]

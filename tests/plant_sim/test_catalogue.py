import numpy as np
import pytest

from controller.errors import PhasesyncError
from plant_sim.catalogue import find_system
from plant_sim.cycle import find_cycle
from plant_sim.integrator import Integrator

HEAD = "import math\nimport numpy as np\nchannels = ['x', 'y']\nstart = [2, 0]\n"
FIELD = "def field(state, mu=1, power=2):\n    x, y = state\n    return "
FILLED = """def rates(s, mu):
    out = np.zeros(2)
    for k in range(2):
        out[k] = s[1 - k]
    out[1] *= -1
    out[1:] += mu * (1 - s[0] ** 2) * s[1:]
    return out"""
CAUGHT = """def square(x):
    try:
        return math.fsum([x * x])
    except TypeError:
        return 0"""


def system_in(tmp_path, text):
    (tmp_path / "mine.py").write_text(text, encoding="utf-8-sig")
    return find_system(str(tmp_path / "mine.py"))


@pytest.mark.parametrize(
    ("rates", "compiles"),
    [
        ("y, mu * (1 - x * x) * y - x", True),
        ("[y, mu * (1 - math.pow(x, 2)) * y - x]", True),
        ("np.array([y if y else 0, mu * (1 - x * x) * y - x])", True),
        ("y, mu * (1 - math.prod(x for _ in range(power))) * y - x", False),
        # This would mix the oscillators of an array.
        ("y, mu * (1 - np.sum(state[:1] ** 2)) * y - x", True),
        ("y, mu * damping(x) * y - x\ndef damping(x): return 1 - x * x", True),
        ("y, mu * (1 - np.polyval([1, 0, 0], x)) * y - x", True),
        ("y, mu * (1 - 4 * TWO**-2 * x * x) * y - x\nTWO = 2", True),
        ("y, mu * (1 - x * x * exp(math.sin(0 * x))) * y - x\nfrom math import exp", True),
        ("np.array([[0, 1], [-1, 0]]) @ state + np.array([0, mu * (1 - float(x) ** 2) * y])", True),
        ("rates(state, mu)\n" + FILLED, True),
        ("rates(state, mu)\nimport numba\n@numba.njit\n" + FILLED, True),
        ("y, mu * (1 - math.fsum([x * x])) * y - x", False),
        # Traced, the first is caught and gives other rates.
        ("y, mu * (1 - square(x)) * y - x\n" + CAUGHT, False),
    ],
)
def test_a_users_equations_work_however_they_are_written(tmp_path, rates, compiles):
    system = system_in(tmp_path, HEAD + FIELD + rates)
    cycle = find_cycle(system)
    assert cycle.period == pytest.approx(6.6632868593, rel=1e-8)
    pair = system.with_parameters({"mu": np.array([1.0, 2.0])})
    assert pair.velocity(np.array([[2.0, 1], [3, 1]])).tolist() == [[1, -5], [1, -19]]
    starts = cycle.states(np.arange(5.0))
    flow = Integrator(system, starts, cycle.scale)
    flow.advance(cycle.period)
    assert flow.states == pytest.approx(starts, abs=1e-6)
    assert (flow.caveat is None) == compiles


def test_an_error_far_from_the_start_is_reported_by_its_line(tmp_path):
    system = system_in(tmp_path, HEAD + "def field(s):\n    assert s[0] < 50\n    return 1.0, 0.0")
    flow = Integrator(system, [system.start], np.ones(2))
    assert flow.caveat is None
    with pytest.raises(PhasesyncError, match="line 6: AssertionError"):
        flow.advance(100)


def test_a_parameter_after_another_kind_of_argument_keeps_its_name(tmp_path):
    system = system_in(tmp_path, HEAD + "def field(s, note=None, a=1.0):\n    return a, 0 * a")
    flow = Integrator(system, [system.start], np.ones(2))
    assert flow.run(1, np.full((1, 1, 1), 3.0), ["a"]).ravel() == pytest.approx([6, 0])


def test_generate_says_when_a_file_runs_in_python_and_never_writes_over_it(cli, tmp_path):
    text = HEAD + FIELD + "y, mu * (1 - math.fsum([x * x])) * y - x"
    (path := tmp_path / "mine.py").write_text(text)
    assert "reads that file" in cli("generate", path, "-o", path, ok=False).stderr
    assert path.read_text() == text
    done = cli("generate", path, "-o", tmp_path / "data.npz", "--periods", 0.1)
    assert "runs in Python" in done.stderr


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEAD, "no function named `field`"),
        (HEAD + "def field(t, x): return x", "does not take just the state"),
        (HEAD + FIELD + "y, z", "line 7: NameError"),
        (HEAD + FIELD + "(y,", "SyntaxError"),
        (HEAD + FIELD + "y", "one finite rate a channel"),
        (HEAD + "start = [1]\n" + FIELD + "y, x", "needs `start`"),
        (HEAD + "channels = 'xy'\n" + FIELD + "y, x", "needs `channels`"),
        (HEAD + "bounds = {'x': 1}\n" + FIELD + "y, x", "`bounds`"),
        (HEAD + "bounds = {'z': (0, 1)}\n" + FIELD + "y, x", "no channel 'z'"),
    ],
)
def test_a_faulty_file_is_explained(tmp_path, text, cause):
    with pytest.raises(PhasesyncError, match=cause):
        system_in(tmp_path, text)


@pytest.mark.parametrize(("name", "cause"), [("hh", "hodgkin-huxley"), ("no.py", "No such file")])
def test_an_unknown_system_is_explained(name, cause):
    with pytest.raises(PhasesyncError, match=cause):
        find_system(name)

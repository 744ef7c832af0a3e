import numpy as np
import pytest

from controller.errors import PhasesyncError
from plant_sim.catalogue import find_system
from plant_sim.cycle import find_cycle

HEAD = "import math\nimport numpy as np\nchannels = ['x', 'y']\nstart = [2, 0]\n"
FIELD = "def field(state, mu=1, power=2):\n    x, y = state\n    return "


def system_in(tmp_path, text):
    (tmp_path / "mine.py").write_text(text, encoding="utf-8-sig")
    return find_system(str(tmp_path / "mine.py"))


@pytest.mark.parametrize(
    "rates",
    [
        "y, mu * (1 - x * x) * y - x",
        "[y, mu * (1 - math.pow(x, 2)) * y - x]",
        "np.array([y if y else 0, mu * (1 - x * x) * y - x])",
        "y, mu * (1 - math.prod(x for _ in range(power))) * y - x",
        "y, mu * (1 - np.sum(state[:1] ** 2)) * y - x",  # would mix the oscillators of an array
    ],
)
def test_a_users_equations_work_however_they_are_written(tmp_path, rates):
    system = system_in(tmp_path, HEAD + FIELD + rates)
    assert find_cycle(system).period == pytest.approx(6.6632868593, rel=1e-8)
    pair = system.with_parameters({"mu": np.array([1.0, 2.0])})
    assert pair.velocity(np.array([[2.0, 1], [3, 1]])).tolist() == [[1, -5], [1, -19]]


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

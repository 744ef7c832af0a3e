"""Whatever keeps coming back takes one line of Changes, and no pause is lost."""

from phasesync.monitor.changes import KEPT_LINES, REPEAT_SECONDS, Changes, Condition

WELL, NAN, FILLING = Condition("all is well"), Condition("NaN", True), Condition("filling", True)
ON, PAUSED = Condition("on"), Condition("paused", by_operator=True)


def lines_after(conditions, seconds_apart=0.25):
    changes = Changes()
    for step, condition in enumerate(conditions):
        changes.compare({"A": condition}, step * seconds_apart)
    return [row["cells"][1] for row in reversed(changes.rows())]


def test_a_single_fault_and_its_end_have_a_line_each():
    assert lines_after([WELL, NAN, WELL]) == ["A: all is well", "A: NaN", "A: all is well"]


def test_faults_that_take_turns_for_an_hour_are_counted_in_one_line():
    start, folded = lines_after([WELL, *5000 * [NAN, FILLING, WELL]])
    assert start == "A: all is well"
    assert folded.startswith("A: NaN (5,000 times); filling (5,000 times). Since ")
    assert folded.endswith(": all is well")


def test_a_new_fault_amid_repeats_has_its_own_line():
    assert lines_after([*10 * [WELL, NAN], FILLING])[-1] == "A: filling"


def test_a_fault_that_returns_much_later_is_news():
    assert len(lines_after(3 * [WELL, NAN], REPEAT_SECONDS)) == 6


def test_repeats_that_are_no_fault_fold_too():
    [line] = lines_after(20 * [Condition("held"), Condition("reaching")])
    assert line.startswith("A: held (20 times); reaching (20 times).")


def test_every_pause_and_its_end_keep_their_lines():
    assert lines_after(5 * [ON, PAUSED]) == 5 * ["A: on", "A: paused"]


def test_a_crowd_that_comes_and_goes_pushes_out_no_pause():
    changes, there = Changes(), Condition("here", of_a_plant=True, at_end="gone")
    for step, stimulus in enumerate([ON, PAUSED, *3 * KEPT_LINES * [ON]]):
        changes.compare({"The stimulus": stimulus, f"Plant {step}": there}, step)
    lines = [row["cells"][1] for row in changes.rows()]
    assert len(lines) == KEPT_LINES
    assert lines[:2] == [f"Plant {step}: here", f"Plant {step - 1}: gone"]
    assert lines[-2] == "The stimulus: paused"

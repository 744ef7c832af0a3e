from phasesync.bench import true_speed
from phasesync.cli.processes import running_daemon
from plant_sim.rig import RigSettings


def test_late_plans_lock_two_neurons_within_the_charge_budget(tmp_path):
    (config := tmp_path / "budget.toml").write_text("limit = 5\ncharge = 5\ncharge_window = 10")
    with running_daemon("hodgkin-huxley", *true_speed.SERVED, "--config", config) as daemon:
        _, gap, _, charge = true_speed.own_plant(daemon.endpoint, RigSettings(0.1), 2, late=3)
    assert gap < 0.1
    assert 0 < charge <= 5 * 1.0001

"""The control law in plain NumPy, written from the manual, for one plant at even ticks."""

import numpy as np

FINE = np.linspace(0, 2 * np.pi, 2000, endpoint=False)


def targets(settings, count):
    step = {
        "in-phase": 0,
        "anti-phase": np.pi,
        "splay": 2 * np.pi / count,
        "wave": settings.get("wave_step"),
        "scatter": 0.02 / count,
    }[settings.get("target", "in-phase")]
    return -step * np.arange(count)


def pulls(settings, phases, healthy, time):
    """Σ_j w_ij sin(θ_j − θ_i − offset_ij), and who hears anyone."""
    count = len(phases)
    phases = phases - targets(settings, count)
    if frequency := settings.get("clock_frequency"):
        return np.sin(2 * np.pi * frequency * time - phases), np.ones(count, bool)
    weights, offsets = np.zeros((2, count, count))
    if "leader" in settings:
        weights[:, int(settings["leader"][2:])] = 1
    elif "edges" in settings:
        for edge in settings["edges"]:
            place = int(edge["to"][2:]), int(edge["from"][2:])
            weights[place], offsets[place] = edge["weight"], edge["offset"]
    elif healthy.sum() > 1:
        weights[:] = 1 / (healthy.sum() - 1)
    weights *= healthy
    return (weights * np.sin(phases - phases[:, None] - offsets)).sum(axis=1), weights.any(axis=1)


def directions(model, settings, phases):
    if "actuate" not in settings:
        return model.tangent(phases)
    columns = [model.manifest.channels.index(name) for name in settings["actuate"]]
    power = np.mean(np.sum(model.sensitivity(FINE)[:, columns] ** 2, axis=1))
    return model.sensitivity(phases)[:, columns] / power


def bounded(rows, bound):
    sizes = np.linalg.norm(rows, axis=-1, keepdims=True)
    return rows * np.minimum(np.reshape(bound, (-1, 1)) / np.maximum(sizes, 1e-300), 1)


def held_commands(model, settings, dt, phases, healthy, rates=1.0):
    """[ticks, oscillators, inputs], for `phases`, `healthy` and `rates` [ticks, oscillators].

    The charge window must be longer than the run.
    """
    gain = settings["gain"] * (-1 if settings.get("target") == "scatter" else 1)
    delay, slew, budget = settings.get("delay", 0), settings.get("slew"), settings.get("charge")
    hold = delay + max(3 * dt, 0.1 * model.period)
    integral, used, free = np.zeros((3, phases.shape[1]))
    commands, last, unlimited = [], 0.0, True
    rates = np.broadcast_to(np.clip(rates, *model.manifest.rate_range or (1, 1)), phases.shape)
    for k, (now, well, rate) in enumerate(zip(phases, healthy, rates, strict=True)):
        pull, hears = pulls(settings, now, well, k * dt)
        speed = gain * pull * well
        if time := settings.get("integral_time"):
            integral += unlimited * speed * (dt if k else hold) / time
            integral = np.clip(integral * hears * well, -0.3 * model.omega, 0.3 * model.omega)
        ahead = now + rate * model.omega * (delay + dt / 2)
        eased = (speed + integral) * np.minimum(rate, 1) ** 2
        wanted = eased[:, None] * directions(model, settings, ahead)
        u = bounded(wanted, settings.get("limit", np.inf))
        if budget:
            # The largest size s with s·hold + s²/(2·slew) within what is left.
            free = np.maximum(budget * (1 - 0.0005) - used, 0)
            u = bounded(u, 2 * free / (hold + np.sqrt(hold**2 + 2 * free / (slew or np.inf))))
        if slew:
            u = last + bounded(u - last, slew * dt)
        if budget:
            u = bounded(u, (budget - used) / hold)
        unlimited = np.isclose(u, wanted, rtol=1e-9, atol=1e-12).all(axis=1)
        last = u * (well & (used <= 0.999 * (budget or np.inf)))[:, None]
        used += np.linalg.norm(last, axis=1) * dt
        commands.append(last)
    return np.array(commands)

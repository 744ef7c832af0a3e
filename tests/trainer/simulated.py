from trainer.recording import Recording


def recorded(data):
    """The recording of a simulated dataset that has a stimulus."""
    return Recording(list(data.x), data.dt, data.channels, stimuli=list(data.u), inputs=data.inputs)

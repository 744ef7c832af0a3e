"""The one error that users are meant to see."""


class PhasesyncError(Exception):
    """A refusal. Its message names the cause and what to change."""

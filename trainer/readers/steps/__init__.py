"""From `Table`s to a `Recording`: selection, roles, trials, timing, mending and assembly."""

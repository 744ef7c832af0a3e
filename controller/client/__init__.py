"""The plant's side: `Client` for a daemon, `Controller` in process, and the guard they share."""

"""The process that plants connect to: its socket, its sessions and its loop."""

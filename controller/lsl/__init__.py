"""A bridge between Lab Streaming Layer and the daemon. Its modules need pylsl."""

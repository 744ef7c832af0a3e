"""Wire version 1: the messages, their bytes, and the endpoints and keys that carry them."""

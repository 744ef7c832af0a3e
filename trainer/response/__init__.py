"""The phase response curve of a recording, from its waveform or its events. It needs no PyTorch."""

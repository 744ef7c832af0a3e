"""The published recipe (Yawata, Fukami, Taira and Nakao, arXiv:2403.06992), as the baseline."""

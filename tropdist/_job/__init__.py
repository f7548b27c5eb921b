"""A training run that lives in a RUN folder: starting it, keeping it safe, and resuming it."""

"""Durable files: folders, checkpoints and the claim on a run."""

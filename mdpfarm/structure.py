"""Check a claim about the shape of an optimal policy, or of its value function."""

from mdpfarm._optimum import (
    Check,
    StateViolation,
    always,
    convex,
    monotone,
    submodular,
    supermodular,
)

__all__ = ["Check", "StateViolation", "always", "convex", "monotone", "submodular", "supermodular"]

"""Toy models for experiments. They are plug-ins, and use only the public interface of enslm."""

from .linear import Linear
from .lorenz96 import Lorenz96

__all__ = ["Linear", "Lorenz96"]

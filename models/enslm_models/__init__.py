"""Toy models for experiments. They are plug-ins, and use only the public interface of enslm."""

from .advection_diffusion import AdvectionDiffusion
from .darcy import Darcy
from .kuramoto_sivashinsky import KuramotoSivashinsky
from .linear import Linear
from .lorenz63 import Lorenz63
from .lorenz96 import Lorenz96
from .shallow_water import ShallowWater

__all__ = ["AdvectionDiffusion", "Darcy", "KuramotoSivashinsky", "Linear", "Lorenz63", "Lorenz96", "ShallowWater"]

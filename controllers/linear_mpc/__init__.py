"""Linear model predictive control, after Muske and Rawlings (1993) and Zhu et al. (2000)."""

from controllers.linear_mpc.controller import LinearMpc

__all__ = ["LinearMpc"]

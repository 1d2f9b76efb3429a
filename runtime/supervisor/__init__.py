"""The supervisor core: messages and the time go in, messages and records come out. No I/O."""

from runtime.supervisor.core import Supervisor

__all__ = ["Supervisor"]

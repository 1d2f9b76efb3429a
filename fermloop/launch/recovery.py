"""Builds a peer. An estimator that has had a predecessor first catches up from the recording."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from fermloop.launch.build import build_controller, build_estimator, build_guard
from fermloop.scenario import Blueprint
from runtime.contracts import Controller
from runtime.processes.controller_host import ControllerHost
from runtime.spec import ESTIMATOR, GUARD, ControllerSpec, name_of, peer_of

if TYPE_CHECKING:
    from runtime.recording.reader import Recording


def build_peer(
    blueprint: Blueprint,
    peer: str,
    spec: ControllerSpec,
    recorded: Callable[[], AbstractContextManager[Recording]],
) -> Controller | ControllerHost:
    if name_of(peer) not in blueprint.spec.services:
        return build_controller(blueprint, spec)
    if name_of(peer) == GUARD:  # it keeps nothing from tick to tick
        return build_guard(blueprint)
    if peer == peer_of(ESTIMATOR, 1):
        return estimator_host(blueprint, peer)
    from runtime.supervisor.estimation import before_estimate

    with recorded() as recording:
        host = estimator_host(blueprint, peer, recording.meta(f"memory.{ESTIMATOR}"))
        assert host.tick is not None
        # The run goes on meanwhile. What is not on record at the end, the supervisor still has.
        while samples := recording.samples(host.tick + 1):
            for sample in samples:
                host.step(before_estimate(sample, blueprint.spec))
    return host


def estimator_host(
    blueprint: Blueprint, peer: str, memory: Mapping[str, Any] | None = None
) -> ControllerHost:
    from runtime.supervisor.joining import welcome_for

    welcome = welcome_for(blueprint.spec, blueprint.spec.services[ESTIMATOR])
    host = ControllerHost(build_estimator(blueprint, memory), peer, welcome)
    host.tick = (memory["tick"] if memory else 0) - 1  # it wants every sample after this
    return host
